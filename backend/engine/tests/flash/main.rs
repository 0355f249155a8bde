//! The flash tier's decisions, in virtual time. What it does to data is the business of the crash
//! simulation in `drowse-nvcache`.

#[allow(dead_code, reason = "it is shared with the engine's other tests")]
#[path = "../engine/guest.rs"]
mod guest;
mod hoard;
mod log;
mod read_cache;

use drowse_engine::flash::FlashTotals;
use drowse_engine::{Event, Preset, Service};

use self::guest::Guest;

const KIB: u64 = 1 << 10;

/// The `nvcache` preset with a fixed timeout of 10 s.
fn nvcache(settings: &[(&str, &str)]) -> Guest {
    Guest::new(Preset::Nvcache, &[&[("spindown", "10s")], settings].concat())
}

fn flash(guest: &Guest) -> FlashTotals {
    guest.engine.totals().flash.unwrap()
}

fn served(guest: &Guest) -> Vec<Service> {
    let service =
        |event: &Event| if let Event::Served(service) = event { Some(*service) } else { None };
    guest.events.iter().filter_map(service).collect()
}
