//! Whether the guest runs on battery (Linux's `Documentation/ABI/testing/sysfs-class-power`).

use std::fs;
use std::path::Path;
use std::time::Duration;

/// How often the supplies are read while something depends on them.
pub const POLL_INTERVAL: Duration = Duration::from_secs(2);

/// `None` if the guest has no power supply to look at, as most virtual machines have not.
pub fn on_battery(supplies: &Path) -> Option<bool> {
    let (mut charger_online, mut discharging) = (None, None);
    for supply in fs::read_dir(supplies).ok()?.flatten() {
        let read = |name| fs::read_to_string(supply.path().join(name)).unwrap_or_default();
        // A mouse's battery does not power the machine.
        if read("scope").trim() == "Device" {
            continue;
        }
        let (any, this) = match (read("type").trim(), read("online").trim()) {
            ("Battery" | "UPS", _) => (&mut discharging, read("status").trim() == "Discharging"),
            (_, "") => continue,
            (_, online) => (&mut charger_online, online != "0"),
        };
        *any = Some(this || *any == Some(true));
    }
    charger_online.map(|online| !online).or(discharging)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(attributes: &[(&str, &str)]) -> Option<bool> {
        let supplies = tempfile::tempdir().unwrap();
        for (name, value) in attributes {
            let path = supplies.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{value}\n")).unwrap();
        }
        on_battery(supplies.path())
    }

    const DISCHARGING: [(&str, &str); 2] =
        [("BAT0/type", "Battery"), ("BAT0/status", "Discharging")];

    #[test]
    fn any_charger_that_is_online_means_mains() {
        let chargers =
            |usb| [("AC/online", "0"), ("usb/online", usb), DISCHARGING[0], DISCHARGING[1]];
        assert_eq!((with(&chargers("1")), with(&chargers("0"))), (Some(false), Some(true)));
    }

    #[test]
    fn without_a_charger_the_battery_decides() {
        assert_eq!(with(&DISCHARGING), Some(true));
    }

    #[test]
    fn a_mouse_is_no_power_supply() {
        assert_eq!(with(&[DISCHARGING[0], DISCHARGING[1], ("BAT0/scope", "Device")]), None);
    }
}
