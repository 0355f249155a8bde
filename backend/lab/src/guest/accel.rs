//! Chooses between KVM and software emulation.

use std::fs::{self, File};
use std::time::Duration;

use crate::error::Doing;
use crate::{Cache, Error, Guest, Result};

/// KVM boots the guest in about a second where it works at all.
const PROBE_DEADLINE: Duration = Duration::from_secs(15);

/// How QEMU runs the guest's processor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accel {
    Kvm,
    Tcg,
}

impl Accel {
    /// What `$DROWSE_ACCEL` names, or else KVM if a guest has been seen to boot on it. Nested VMs
    /// often have a `/dev/kvm` on which guests hang.
    pub fn detect(cache: &Cache) -> Result<Self> {
        match std::env::var("DROWSE_ACCEL").unwrap_or_default().as_str() {
            "kvm" => return Ok(Self::Kvm),
            "tcg" => return Ok(Self::Tcg),
            "" => {}
            other => {
                return Err(Error::Invalid(format!(
                    "DROWSE_ACCEL is {other:?}: set it to kvm or tcg"
                )));
            }
        }
        let cpu = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let capable = cpu.split_whitespace().any(|flag| flag == "vmx" || flag == "svm");
        if !capable || File::options().read(true).write(true).open("/dev/kvm").is_err() {
            return Ok(Self::Tcg);
        }
        // The answer holds until the host restarts.
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let entry = cache.entry(&format!("kvm-{}", boot.trim()), |dir| {
            match Guest::script("true").accel(Self::Kvm).deadline(PROBE_DEADLINE).run() {
                Ok(_) => fs::write(dir.join("works"), "").doing("write to", dir),
                Err(Error::Interrupted) => Err(Error::Interrupted),
                Err(error) => {
                    tracing::info!("emulating the guest's processor, since KVM failed: {error}");
                    Ok(())
                }
            }
        })?;
        Ok(if entry.join("works").exists() { Self::Kvm } else { Self::Tcg })
    }

    /// QEMU's name for it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Kvm => "kvm",
            Self::Tcg => "tcg",
        }
    }
}
