//! Which files to keep on flash for when the machine is on battery.

use serde::{Deserialize, Serialize};

use crate::Extent;

/// What a guest tells the hoard.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum HoardHint {
    /// A program opened the file that `id` stands for, in this boot and in later ones.
    Opened {
        id: u64,
        extents: Vec<Extent>,
    },
    /// The user wants this file kept on flash whatever its rank.
    Pin {
        id: u64,
        extents: Vec<Extent>,
    },
    Unpin {
        id: u64,
    },
    /// The guest's power supply changed.
    Power {
        on_battery: bool,
    },
}
