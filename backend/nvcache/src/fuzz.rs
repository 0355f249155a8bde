//! The way in for a fuzzer.

use std::io::{self, ErrorKind};
use std::path::Path;

use crate::format::{SECTOR, seal_of};
use crate::medium::Medium;
use crate::offline::inspect_medium;
use crate::storage::Storage;

/// A larger layout only makes a run slow.
const MAX_LAYOUT_BYTES: u64 = 4 << 20;

struct Bytes(Vec<u8>);

impl Storage for Bytes {
    fn path(&self) -> &Path {
        Path::new("input")
    }

    fn read_at(&self, data: &mut [u8], offset: u64) -> io::Result<()> {
        let held = self.0.get(offset as usize..).unwrap_or_default();
        let (known, beyond) = data.split_at_mut(held.len().min(data.len()));
        known.copy_from_slice(&held[..known.len()]);
        beyond.fill(0);
        Ok(())
    }

    fn write_at(&mut self, _data: &[u8], _offset: u64) -> io::Result<()> {
        Err(ErrorKind::ReadOnlyFilesystem.into())
    }

    fn sync(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn is_blank(&self) -> io::Result<bool> {
        Ok(false)
    }

    fn fixed_bytes(&self) -> Option<u64> {
        Some(self.0.len() as u64)
    }

    fn resize(&mut self, _bytes: u64) -> io::Result<()> {
        Err(ErrorKind::ReadOnlyFilesystem.into())
    }
}

/// Reads `bytes` as an NVCache file: as they are, and then with the checksums of all headers mended,
/// since a fuzzer cannot get past those by chance. It must not panic.
pub fn recover_bytes(bytes: &[u8]) {
    let mut mended = bytes.to_vec();
    let claim =
        bytes.get(24..).and_then(<[u8]>::first_chunk).map_or(0, |low| u32::from_le_bytes(*low));
    for sector in mended.chunks_exact_mut(SECTOR).filter(|sector| sector.starts_with(b"DROWSE")) {
        let seal = seal_of(sector, if sector.starts_with(b"DROWSERE") { claim } else { 0 });
        sector[SECTOR - seal.len()..].copy_from_slice(&seal);
    }
    for bytes in [bytes.to_vec(), mended] {
        let medium = Medium::load(Box::new(Bytes(bytes))).ok();
        medium.filter(|medium| medium.layout().end() <= MAX_LAYOUT_BYTES).map(inspect_medium);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_value_in_any_field_of_a_header_causes_a_panic() {
        let samples: [&[u8]; 2] =
            [include_bytes!("../samples/v1.nvcache"), include_bytes!("../samples/v1-warm.nvcache")];
        for sample in samples {
            let headers =
                (0..sample.len()).step_by(SECTOR).filter(|&at| sample[at..].starts_with(b"DROWSE"));
            for field in headers.flat_map(|at| (at + 8..at + 128).step_by(8)) {
                for value in [0, 513, 1 << 20, 1 << 61, u64::MAX - 511, u64::MAX] {
                    let mut bytes = sample.to_vec();
                    bytes[field..][..8].copy_from_slice(&u64::to_le_bytes(value));
                    // Or the other copy of the superblock would be used.
                    bytes.copy_within(..SECTOR, 4096);
                    recover_bytes(&bytes);
                }
            }
        }
    }
}
