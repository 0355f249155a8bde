//! The colours of culprits and of states.

use drowse_report::Identity;
use ratatui::style::Color;

use crate::palette::Palette;
use crate::states::Depth;

/// The terminal's own colours, which suit its background.
pub const CULPRIT_COLOURS: [Color; 6] =
    [Color::Blue, Color::Green, Color::Yellow, Color::Magenta, Color::Red, Color::Cyan];

pub fn culprit_colour(palette: &Palette, culprit: &Identity) -> Color {
    palette.colour_of(culprit).map_or(Color::Reset, |index| CULPRIT_COLOURS[index])
}

pub fn state_colour(depth: Depth) -> Color {
    match depth {
        Depth::Active => Color::Red,
        Depth::Ready | Depth::Parking | Depth::Unparking => Color::Yellow,
        Depth::Parked(_) | Depth::SpinningDown => Color::Cyan,
        Depth::Standby => Color::Blue,
        Depth::SpinningUp => Color::Magenta,
    }
}
