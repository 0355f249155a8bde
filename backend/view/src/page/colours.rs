//! Chooses among the colours of `page.css`, which has a light and a dark value for each.

use crate::states::Depth;

const SERIES: usize = 8;

pub fn series(index: usize) -> String {
    format!("var(--series-{})", index % SERIES)
}

/// Small culprits share grey, so that a colour never means two of them.
pub fn culprit(rank: usize) -> String {
    if rank < SERIES { series(rank) } else { "var(--faint)".into() }
}

pub fn state(depth: Depth) -> String {
    match depth {
        Depth::Active => "var(--active)".into(),
        Depth::Ready => "var(--ready)".into(),
        Depth::Parked(deeper) => {
            format!("color-mix(in srgb, var(--parked), var(--standby) {}%)", (deeper * 25).min(75))
        }
        Depth::Standby => "var(--standby)".into(),
        Depth::Parking => "var(--parking)".into(),
        Depth::Unparking => "var(--unparking)".into(),
        Depth::SpinningDown => "var(--spin-down)".into(),
        Depth::SpinningUp => "var(--spin-up)".into(),
    }
}
