//! The devices that a trace names.

use rustc_hash::FxHashMap;

use crate::error::quoted;
use crate::limits::{MAX_DEVICE_NAME_BYTES, MAX_DEVICES};

const MAX_LISTED: usize = 20;

pub(crate) struct Device {
    pub name: String,
    /// It answers to the name that the user gave.
    pub is_wanted: bool,
    pub requests: u64,
    /// Events from before the I/O scheduler, which count only if it has no others.
    pub queued: u64,
}

/// Numbers devices in the order they appear.
pub(crate) struct Devices {
    wanted: Option<String>,
    all: Vec<Device>,
    by_name: FxHashMap<Vec<u8>, usize>,
    by_number: FxHashMap<u64, usize>,
    last: usize,
}

impl Devices {
    pub fn new(wanted: Option<&str>) -> Self {
        Self {
            // Linux devices are written 8,0 by blkparse and 8:0 by lsblk.
            wanted: wanted.map(|name| name.trim().replace(':', ",")),
            all: Vec::new(),
            by_name: FxHashMap::default(),
            by_number: FxHashMap::default(),
            last: 0,
        }
    }

    #[inline]
    pub fn named(&mut self, name: &[u8]) -> Result<usize, String> {
        if self.all.get(self.last).is_none_or(|last| last.name.as_bytes() != name) {
            self.last = match self.by_name.get(name) {
                Some(&known) => known,
                None => self.add(name)?,
            };
        }
        Ok(self.last)
    }

    /// For binary formats, which should not spell out a name for every record.
    #[inline]
    pub fn numbered(&mut self, number: u64, name: impl Fn() -> String) -> Result<usize, String> {
        if let Some(&known) = self.by_number.get(&number) {
            return Ok(known);
        }
        let index = self.named(name().as_bytes())?;
        self.by_number.insert(number, index);
        Ok(index)
    }

    #[inline]
    pub fn get(&mut self, index: usize) -> &mut Device {
        &mut self.all[index]
    }

    /// The busiest devices, one to a line.
    pub fn listing(&self) -> String {
        let count =
            |device: &Device| if device.requests > 0 { device.requests } else { device.queued };
        let mut all: Vec<_> = self.all.iter().filter(|device| count(device) > 0).collect();
        all.sort_by_key(|device| std::cmp::Reverse(count(device)));
        let lines = all.iter().take(MAX_LISTED).map(|device| {
            let (name, count) = (device.name.escape_debug(), count(device));
            format!("\n  --device {name}  ({count} request{})", if count == 1 { "" } else { "s" })
        });
        let more = all.len().saturating_sub(MAX_LISTED);
        lines.chain((more > 0).then(|| format!("\n  and {more} more"))).collect()
    }

    fn add(&mut self, raw: &[u8]) -> Result<usize, String> {
        if raw.len() > MAX_DEVICE_NAME_BYTES {
            return Err(format!(
                "the device name {} is over the limit of {MAX_DEVICE_NAME_BYTES} bytes",
                quoted(raw)
            ));
        }
        if self.all.len() == MAX_DEVICES {
            return Err(format!("there are more devices than the limit of {MAX_DEVICES}"));
        }
        let name = String::from_utf8_lossy(raw).into_owned();
        // The disk number alone will do for `host_1`, and the file name for a path.
        let short = name.rsplit(['_', '/']).next().unwrap_or_default();
        let is_wanted = self.wanted.as_ref().is_none_or(|wanted| {
            [&name, short].iter().any(|name| name.replace(':', ",").eq_ignore_ascii_case(wanted))
        });
        self.by_name.insert(raw.into(), self.all.len());
        self.all.push(Device { name, is_wanted, requests: 0, queued: 0 });
        Ok(self.all.len() - 1)
    }
}
