//! Service time: seek, rotation and transfer.

use crate::{Nanos, Profile};

/// The mean of `sqrt(distance)` between two points drawn evenly from a span of 1.
const MEAN_ROOT_DISTANCE: f64 = 8.0 / 15.0;

/// A drive's arm and platter. Seek time grows with the square root of the distance, scaled so that
/// seeks between random places average the profile's figure.
#[derive(Clone, Debug)]
pub struct Mechanics {
    /// The share of the stroke that one byte takes.
    byte_share: f64,
    track_bytes: u64,
    track_seek_s: f64,
    stroke_s: f64,
    half_turn_s: f64,
    byte_s: f64,
    /// Where the last request ended.
    head: Option<u64>,
}

impl Mechanics {
    /// `disk_bytes` is spread over the whole stroke. Without it, the profile's capacity is, and
    /// longer distances count as a full stroke.
    pub fn new(profile: &Profile, disk_bytes: Option<u64>) -> Self {
        let turn_s = 60.0 / profile.rpm.value();
        let bytes_per_s = profile.transfer_mb_s.value() * 1e6;
        let track_seek_s = profile.track_seek_ms.value() / 1e3;
        Self {
            byte_share: 1.0
                / disk_bytes.map_or(profile.capacity_gb.value() * 1e9, |bytes| bytes.max(1) as f64),
            track_bytes: (bytes_per_s * turn_s) as u64,
            track_seek_s,
            stroke_s: (profile.average_seek_ms.value() / 1e3 - track_seek_s) / MEAN_ROOT_DISTANCE,
            half_turn_s: turn_s / 2.0,
            byte_s: 1.0 / bytes_per_s,
            head: None,
        }
    }

    /// The time to move `len` bytes at `offset`, which is where the head then is.
    #[inline]
    pub fn serve(&mut self, offset: u64, len: u64) -> Nanos {
        let positioning_s = if self.head == Some(offset) {
            0.0
        } else {
            self.seek_s(offset.abs_diff(self.head.unwrap_or(0))) + self.half_turn_s
        };
        self.head = Some(offset.saturating_add(len));
        Nanos::from_secs_f64(positioning_s + len as f64 * self.byte_s)
    }

    /// The time to move `len` bytes once the head is in place.
    pub fn transfer(&self, len: u64) -> Nanos {
        Nanos::from_secs_f64(len as f64 * self.byte_s)
    }

    #[inline]
    fn seek_s(&self, distance: u64) -> f64 {
        if distance < self.track_bytes {
            return 0.0;
        }
        self.track_seek_s + self.stroke_s * (distance as f64 * self.byte_share).min(1.0).sqrt()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DISK: u64 = 30_000_000_000;

    fn mechanics() -> Mechanics {
        Mechanics::new(&Profile::default(), None)
    }

    #[test]
    fn a_request_that_continues_the_last_pays_transfer_only() {
        let mut mechanics = mechanics();
        mechanics.serve(1 << 30, 4096);
        assert_eq!(mechanics.serve((1 << 30) + 4096, 250_000), Nanos::from_millis(10));
    }

    #[test]
    fn random_requests_average_the_published_seek_and_half_a_turn() {
        let mut mechanics = mechanics();
        let mut random = fastrand::Rng::with_seed(1);
        let total: f64 =
            (0..20_000).map(|_| mechanics.serve(random.u64(..DISK), 0).as_secs_f64()).sum();
        let mean_ms = total / 20.0;
        assert!((mean_ms - (13.0 + 30_000.0 / 4200.0)).abs() < 0.1, "{mean_ms}");
    }

    #[test]
    fn seeks_grow_with_distance_up_to_a_full_stroke() {
        let from_start = |offset| mechanics().serve(offset, 0);
        assert!(from_start(DISK / 100) < from_start(DISK / 2));
        assert!(from_start(DISK / 2) < from_start(DISK));
        assert_eq!(from_start(DISK), from_start(u64::MAX));
    }
}
