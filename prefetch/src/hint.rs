//! What a guest can say about its future reads. Hints hold disk addresses and no names, so they may
//! be recorded. They steer prefetching only and never change what a read returns.

use serde::{Deserialize, Serialize};

use crate::Extent;
use crate::hoard::HoardHint;

/// One message to the prefetchers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Hint {
    /// A file, or any set of blocks, will be read. It replaces an earlier hint with the same id.
    File(FileHint),
    /// The file with this id will not be read any more.
    Withdraw { id: u64 },
    /// All earlier file hints are void, because the guest or its agent started again.
    Reset,
    /// For the flash hoard.
    Hoard(HoardHint),
}

/// The order in which a file will be read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Pattern {
    /// Once, from start to end.
    #[default]
    Sequential,
    /// From start to end, again and again.
    Loop,
    /// In no order. Also right for metadata and small files, which are needed whole and at once.
    Random,
}

/// How and when a file will be read.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct FileHint {
    /// Chosen by the guest.
    pub id: u64,
    pub pattern: Pattern,
    /// Where the file is on the disk, in file order.
    pub extents: Vec<Extent>,
    /// Seconds from this hint to the first read. Without it: now, or when `after` ends.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub first_access_s: Option<f64>,
    /// Seconds from this hint to the last read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_access_s: Option<f64>,
    /// The expected rate, used until one has been measured.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bytes_per_s: Option<f64>,
    /// The id of the file that is read just before this one, as in a playlist.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub after: Option<u64>,
    /// The hot parts of a random file. Without any, all of it is equally likely.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub clusters: Vec<Cluster>,
}

/// A part of a file that tends to be read together.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Cluster {
    /// In bytes along the hint's extents, laid end to end.
    pub offset: u64,
    pub len: u64,
    /// The chance that it is read, from 0 to 1.
    pub probability: f64,
    /// The positions in `clusters` of those that tend to be read soon after this one.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub followers: Vec<u32>,
}

/// Why a hint was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HintError {
    #[error("it has more extents, clusters or followers than a hint may")]
    TooLarge,
    #[error("it has no extents, an empty one, or one past the end of the disk")]
    OutOfRange,
    #[error("a time, rate, probability or cluster in it is impossible")]
    Malformed,
    #[error("the host already holds as many hints as it may")]
    Full,
}

impl FileHint {
    pub const MAX_EXTENTS: usize = 8192;
    pub const MAX_CLUSTERS: usize = 4096;
    /// For each cluster.
    pub const MAX_FOLLOWERS: usize = 16;

    /// Checks the hint against the limits and a disk of `disk_bytes`.
    pub fn check(&self, disk_bytes: u64) -> Result<(), HintError> {
        if self.extents.len() > Self::MAX_EXTENTS
            || self.clusters.len() > Self::MAX_CLUSTERS
            || self.clusters.iter().any(|cluster| cluster.followers.len() > Self::MAX_FOLLOWERS)
        {
            return Err(HintError::TooLarge);
        }
        let fits = |offset: u64, len: u64, limit: u64| {
            len > 0 && offset.checked_add(len).is_some_and(|end| end <= limit)
        };
        let file_bytes =
            self.extents.iter().fold(0u64, |sum, extent| sum.saturating_add(extent.len));
        if !fits(0, file_bytes, disk_bytes)
            || !self.extents.iter().all(|extent| fits(extent.offset, extent.len, disk_bytes))
        {
            return Err(HintError::OutOfRange);
        }
        let numbers = [self.first_access_s, self.last_access_s, self.bytes_per_s];
        let possible = numbers.iter().flatten().all(|number| number.is_finite() && *number >= 0.0)
            && self.last_access_s.is_none_or(|last| last >= self.first_access_s.unwrap_or(0.0))
            && self.after != Some(self.id)
            && self.clusters.iter().all(|cluster| {
                fits(cluster.offset, cluster.len, file_bytes)
                    && (0.0..=1.0).contains(&cluster.probability)
                    && cluster
                        .followers
                        .iter()
                        .all(|&follower| (follower as usize) < self.clusters.len())
            });
        if possible { Ok(()) } else { Err(HintError::Malformed) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_fault_in_a_hint_is_found() {
        let cluster = Cluster { offset: 0, len: 4096, probability: 0.5, followers: vec![0] };
        let good = FileHint {
            id: 1,
            extents: vec![Extent::new(0, 8192)],
            clusters: vec![cluster],
            ..Default::default()
        };
        let broken = |fault: fn(&mut FileHint)| {
            let mut hint = good.clone();
            fault(&mut hint);
            hint.check(1 << 20).unwrap_err()
        };
        assert_eq!(good.check(1 << 20), Ok(()));
        assert_eq!(broken(|hint| hint.extents.clear()), HintError::OutOfRange);
        assert_eq!(broken(|hint| hint.extents[0].offset = u64::MAX), HintError::OutOfRange);
        assert_eq!(
            broken(|hint| hint.extents = vec![Extent::new(0, 1); 9000]),
            HintError::TooLarge
        );
        assert_eq!(broken(|hint| hint.bytes_per_s = Some(f64::NAN)), HintError::Malformed);
        assert_eq!(broken(|hint| hint.first_access_s = Some(-1.0)), HintError::Malformed);
        assert_eq!(broken(|hint| hint.after = Some(1)), HintError::Malformed);
        assert_eq!(broken(|hint| hint.clusters[0].len = 9000), HintError::Malformed);
        assert_eq!(broken(|hint| hint.clusters[0].probability = 2.0), HintError::Malformed);
        assert_eq!(broken(|hint| hint.clusters[0].followers = vec![1]), HintError::Malformed);
    }
}
