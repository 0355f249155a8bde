//! What a drive does to battery life, after LaRosa, "Hoarding for a Hierarchical Storage
//! Architecture" (2003), sections 5.1 and 5.2. Runtime is capacity over draw, so capacity cancels.

use drowse_powermodel::{Joules, Nanos, Watts};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What happened while a machine was on battery.
#[derive(Clone, Copy, Debug)]
pub struct BatteryUse {
    pub time: Nanos,
    pub drive_energy: Joules,
    /// How long requests waited for spin-ups.
    pub spin_up_wait: Nanos,
    /// The draw of the same drive if it never left its first idle state.
    pub spinning: Watts,
    /// The draw of the whole machine with flash as its only storage.
    pub device: Watts,
}

/// Battery runtime as a multiple of another machine's.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Runtime {
    /// The user waits for each spin-up, so the whole machine runs that much longer for the same work.
    pub disruptive: f64,
    /// Work goes on during spin-ups.
    pub non_disruptive: f64,
}

/// Battery runtime against the two alternatives to a sleeping drive.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct BatteryLife {
    pub of_flash_only: Runtime,
    pub of_always_spinning: Runtime,
}

impl BatteryLife {
    /// Gives nothing if no time was spent on battery.
    pub fn estimate(used: BatteryUse) -> Option<Self> {
        let flash_only = used.device * used.time;
        let ours = flash_only + used.drive_energy;
        let against = |other: Joules| Runtime {
            disruptive: other.0 / (ours + used.device * used.spin_up_wait).0,
            non_disruptive: other.0 / ours.0,
        };
        (flash_only.0 > 0.0).then(|| Self {
            of_flash_only: against(flash_only),
            of_always_spinning: against(flash_only + used.spinning * used.time),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The paper gives no draw for its handheld, only ratios: a spinning disk leaves 85% of the
    /// runtime, and a 3.5 s spin-up costs 1.16 where powering the handheld through it costs 3.31.
    #[test]
    fn it_gives_the_papers_figure_5_5() {
        let (device, spinning, spin_up_j) =
            (Watts(1.0), Watts(1.0 / 0.85 - 1.0), 3.5 * 1.16 / 3.31);
        for (idle_s, spin_ups, printed) in [
            (22.0, 4.0, [0.84, 0.93, 0.99, 1.10]),
            (43.0, 6.0, [0.77, 0.89, 0.91, 1.05]),
            (10.0, 2.0, [0.91, 0.97, 1.08, 1.13]),
            (27.0, 3.0, [0.86, 0.93, 1.02, 1.10]),
        ] {
            let BatteryLife { of_flash_only: flash, of_always_spinning: disk } =
                BatteryLife::estimate(BatteryUse {
                    time: Nanos::from_secs(120),
                    drive_energy: Joules(spinning.0 * idle_s + spin_up_j * spin_ups),
                    spin_up_wait: Nanos::from_secs_f64(3.5 * spin_ups),
                    spinning,
                    device,
                })
                .unwrap();
            let ours =
                [flash.disruptive, flash.non_disruptive, disk.disruptive, disk.non_disruptive];
            assert!(ours.iter().zip(printed).all(|(a, b)| (a - b).abs() < 0.011), "{ours:?}");
        }
    }
}
