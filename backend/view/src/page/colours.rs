//! Chooses among the colours of `page.css`, which has a light and a dark value for each.

use drowse_report::{Identity, Report};

use crate::palette::Palette;
use crate::states::Depth;

const SERIES: usize = 8;

pub fn series(index: usize) -> String {
    format!("var(--series-{})", index % SERIES)
}

/// The culprits' colours for reports that are shown together.
pub fn palette(reports: &[&Report]) -> Palette {
    let mut palette = Palette::new(SERIES);
    palette.update(reports);
    palette
}

/// Culprits start further along than reports do, so that the two are seldom alike.
pub fn culprit(palette: &Palette, identity: &Identity) -> String {
    palette.colour_of(identity).map_or("var(--faint)".into(), |index| series(index + 2))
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
