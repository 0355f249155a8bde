//! What the caches' choices cost in joules, by the drive's profile.

use drowse_powermodel::{Joules, Levels, Mechanics, Nanos, Profile, Watts};
use drowse_prefetch::PAGE_BYTES;

#[derive(Clone, Copy)]
pub(crate) struct Prices {
    /// A spin-down and a spin-up.
    pub wake: Joules,
    /// Putting a page in RAM.
    pub ram_page: Joules,
    /// Writing a page to flash.
    pub flash_page: Joules,
    /// The same, while the drive waits, ready, to deliver the next.
    pub guessed_page: Joules,
    /// What a page's way to the drive costs more through the log, which may be the slower to read.
    pub logged_page: Joules,
    /// What a ready drive spends on finding a page, and on reading it, beyond its idle power.
    pub seek: Joules,
    pub drive_page: Joules,
    pub standby: Watts,
}

impl Prices {
    pub fn new(profile: &Profile) -> Self {
        let (levels, flash) = (Levels::new(profile), &profile.flash);
        let (ready, standby) = (levels[0].power, levels.standby());
        let working = Watts((levels.active_power().0 - ready.0).max(0.0));
        let page_at = |mb_s: f64| Nanos::from_secs_f64(PAGE_BYTES as f64 / (mb_s * 1e6));
        let (reading, writing) =
            (page_at(flash.read_mb_s.value()), page_at(flash.write_mb_s.value()));
        let transfer = Mechanics::new(profile, None).transfer(PAGE_BYTES);
        let flash_busy = Watts(flash.busy_watts.value());
        Self {
            wake: standby.enter.energy + standby.leave.energy,
            ram_page: Joules(profile.page_microjoules.value() / 1e6),
            flash_page: flash_busy * writing,
            guessed_page: flash_busy * writing + ready * writing,
            logged_page: flash_busy * (writing + reading) + ready * (reading - transfer),
            seek: working * Nanos::from_secs_f64(profile.average_seek_ms.value() / 1e3),
            drive_page: working * transfer,
            standby: standby.power,
        }
    }
}
