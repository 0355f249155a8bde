//! The disk as a guest sees it: feature bits and configuration space.

use std::mem::offset_of;

use drowse_prefetch::{PAGE_BYTES, SECTOR_BYTES};
use vhost::vhost_user::VhostUserVirtioFeatures;
use virtio_bindings::virtio_blk::*;
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};

/// QEMU asks for one queue for each vCPU. This is as many as the protocol can number.
pub(crate) const MAX_QUEUES: u16 = 256;
/// The largest ring that QEMU offers.
pub(crate) const MAX_QUEUE_SIZE: u16 = 1024;
pub(crate) const WRITEBACK_OFFSET: usize = offset_of!(virtio_blk_config, wce);
/// What fits, with a header and a status, in QEMU's default ring. Longer chains are served too.
const SEGMENTS_OFFERED: u32 = 126;
/// 1 GiB. Longer ranges are served too.
const ZEROING_SECTORS_OFFERED: u32 = 1 << 21;

/// What is fixed about the disk for as long as it is served.
#[derive(Clone, Debug)]
pub struct Disk {
    /// A multiple of `block_bytes`.
    pub bytes: u64,
    /// The logical block size: 512 or 4096.
    pub block_bytes: u32,
    pub read_only: bool,
    /// The guest sees its first 20 bytes.
    pub serial: String,
}

impl Disk {
    pub(crate) fn features(&self) -> u64 {
        let always = [
            VIRTIO_F_VERSION_1,
            VIRTIO_RING_F_EVENT_IDX,
            VIRTIO_RING_F_INDIRECT_DESC,
            VIRTIO_BLK_F_SEG_MAX,
            VIRTIO_BLK_F_BLK_SIZE,
            VIRTIO_BLK_F_FLUSH,
            VIRTIO_BLK_F_CONFIG_WCE,
            VIRTIO_BLK_F_MQ,
        ];
        let access: &[u32] = if self.read_only {
            &[VIRTIO_BLK_F_RO]
        } else {
            &[VIRTIO_BLK_F_DISCARD, VIRTIO_BLK_F_WRITE_ZEROES]
        };
        let protocol = VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits();
        always.iter().chain(access).fold(protocol, |features, bit| features | 1 << bit)
    }

    /// `len` bytes of the configuration space. Fields newer than this device read as zeros.
    pub(crate) fn config(&self, writeback: bool, offset: usize, len: usize) -> Vec<u8> {
        let mut space = [0; size_of::<virtio_blk_config>()];
        macro_rules! set {
            ($field:ident, $value:expr) => {
                let bytes = $value.to_le_bytes();
                space[offset_of!(virtio_blk_config, $field)..][..bytes.len()]
                    .copy_from_slice(&bytes);
            };
        }
        set!(capacity, self.bytes / SECTOR_BYTES);
        set!(seg_max, SEGMENTS_OFFERED);
        set!(blk_size, self.block_bytes);
        set!(wce, u8::from(writeback));
        set!(num_queues, MAX_QUEUES);
        set!(max_discard_sectors, ZEROING_SECTORS_OFFERED);
        set!(max_discard_seg, 1u32);
        set!(discard_sector_alignment, (PAGE_BYTES / SECTOR_BYTES) as u32);
        set!(max_write_zeroes_sectors, ZEROING_SECTORS_OFFERED);
        set!(max_write_zeroes_seg, 1u32);
        space.into_iter().skip(offset).chain(std::iter::repeat(0)).take(len).collect()
    }
}
