//! Runs the device on arbitrary guest memory. A panic is a finding.

use std::fs::File;
use std::sync::Arc;

use drowse_engine::{Kind, Status};
use drowse_powermodel::Nanos;
use rustix::event::{EventfdFlags, eventfd};
use virtio_queue::{Queue, QueueState};
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryMmap};

use crate::{Device, Disk};

const REGION_BYTES: usize = 4096;
const DISK_BYTES: u64 = 1 << 20;
const AVAILABLE_RING: u64 = 0x02;
const DESCRIPTORS: u64 = 0x20;
const USED_RING: u64 = 0x1f00;

/// Treats `input` as the start of the guest's memory, where its ring is, and serves what that ring
/// offers. The first byte also chooses the kind of disk. Returns how many requests were valid.
pub fn requests(input: &[u8]) -> usize {
    let regions = [0, REGION_BYTES as u64].map(|start| (GuestAddress(start), REGION_BYTES));
    let memory = Arc::new(GuestMemoryMmap::from_ranges(&regions).unwrap());
    memory.write_slice(&input[..input.len().min(2 * REGION_BYTES)], GuestAddress(0)).unwrap();
    let choice = |bit: u8| input.first().is_some_and(|byte| byte >> bit & 1 == 1);
    let (read_only, block_bytes) = (choice(0), if choice(1) { 4096 } else { 512 });
    let mut device =
        Device::new(Disk { bytes: DISK_BYTES, block_bytes, read_only, serial: "fuzz".into() });
    let queue = Queue::try_from(QueueState {
        max_size: 8,
        size: 8,
        event_idx_enabled: choice(2),
        desc_table: DESCRIPTORS,
        avail_ring: AVAILABLE_RING,
        used_ring: USED_RING,
        ..QueueState::default()
    });
    device.set_memory(Arc::clone(&memory));
    let kick = File::from(eventfd(0, EventfdFlags::CLOEXEC).unwrap());
    device.start_ring(0, queue.unwrap(), kick).unwrap();
    device.ring(0).unwrap().enabled = true;

    let is_mapped = |buffer: &libc::iovec| {
        memory.iter().any(|region| {
            let offset = buffer.iov_base.addr().wrapping_sub(region.as_ptr().addr());
            offset < REGION_BYTES && buffer.iov_len <= REGION_BYTES - offset
        })
    };
    let taken: Vec<_> = std::iter::from_fn(|| device.take(|| Nanos::ZERO)).collect();
    for request in taken.iter().rev() {
        let (extent, data) = (request.extent, device.data(request.id));
        assert!(
            extent.end() <= DISK_BYTES
                && (extent.offset | extent.len) % u64::from(block_bytes) == 0
        );
        assert!(!(read_only && request.kind.changes_data()));
        assert!(data.iter().all(is_mapped));
        let has_data = matches!(request.kind, Kind::Read | Kind::Write);
        let data_bytes: usize = data.iter().map(|buffer| buffer.iov_len).sum();
        assert_eq!(data_bytes as u64, if has_data { extent.len } else { 0 });
        device.complete(request.id, Status::Ok);
    }
    device.notify();
    device.prepare_to_sleep();
    taken.len()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A read of sector 1 into a buffer that spans both regions.
    fn one_read() -> Vec<u8> {
        let mut memory = vec![0; 0x70];
        memory[AVAILABLE_RING as usize + 2] = 1;
        memory[0x68] = 1;
        let chain = [(0x60, 16, 1, 1), (0xf00, 512, 3, 2), (0x70, 1, 2, 0)];
        for (index, (address, len, flags, next)) in chain.into_iter().enumerate() {
            let descriptor: u128 = address | len << 64 | flags << 96 | next << 112;
            memory[DESCRIPTORS as usize + 16 * index..][..16]
                .copy_from_slice(&descriptor.to_le_bytes());
        }
        memory
    }

    #[test]
    fn no_damage_to_a_valid_request_reaches_outside_the_disk_or_the_guests_memory() {
        assert_eq!(requests(&one_read()), 1);
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..3000 {
            let mut memory = one_read();
            for _ in 0..random.u8(1..5) {
                let (at, bits) = (random.usize(..memory.len()), random.u32(..8));
                memory[at] = random.u8(..) >> bits;
            }
            requests(&memory);
        }
    }
}
