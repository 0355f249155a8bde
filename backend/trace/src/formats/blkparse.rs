//! The default text output of blkparse:
//! `major,minor cpu sequence seconds pid action flags [sector + sectors] [process]`.

use drowse_engine::Kind;
use drowse_powermodel::Nanos;
use drowse_prefetch::{Extent, SECTOR_BYTES};

use super::{Context, Found, LineFormat, Op, Row};
use crate::Options;
use crate::devices::Devices;
use crate::error::quoted;
use crate::input::Input;
use crate::lines::fields;
use crate::number::{Number, complaint, plain, required};

/// The first words of the lines that blkparse prints round the events.
const SUMMARY: [&[u8]; 11] = [
    b"CPU",
    b"Total",
    b"Read",
    b"Write",
    b"PC",
    b"IO",
    b"Throughput",
    b"Events",
    b"Skips",
    b"Input",
    b"Output",
];

struct Blkparse {
    /// Until the first event, any other line is taken for a title.
    has_begun: bool,
}

pub(super) fn open(input: &mut Input, options: &Options, _: &mut Context) -> Found {
    let is_event = |line: &Vec<u8>| {
        let words: Vec<_> = fields(line, b' ').take(7).collect();
        matches!(words[..], [device, cpu, _, _, _, action, _]
            if is_device(device) && plain(cpu).is_some() && action.len() <= 2 && action.iter().all(u8::is_ascii_alphabetic))
    };
    let found = options.columns.is_none() && input.sample_lines().iter().any(is_event);
    Ok(found.then(|| Box::new(Blkparse { has_begun: false }) as _))
}

fn is_device(word: &[u8]) -> bool {
    let mut numbers = word.splitn(2, |&byte| byte == b',');
    (0..2).all(|_| numbers.next().and_then(plain).is_some())
}

/// The meaning of flags such as `RA`, `WS` or `FWFS`.
/// An `F` is a flush before the direction, and forced unit access after it.
pub(super) fn parse_flags(flags: &[u8], has_data: bool) -> Option<Op> {
    let is_flush = |flag: &u8| flag.eq_ignore_ascii_case(&b'F');
    let flush = flags.first().is_some_and(is_flush);
    let rest = &flags[usize::from(flush)..];
    let is_modifier = |flag: &u8| b"FASMEBU".contains(&flag.to_ascii_uppercase());
    if rest.len() > 5 || !rest.iter().skip(1).all(is_modifier) {
        return None;
    }
    let kind = match rest.first().map(u8::to_ascii_uppercase) {
        None | Some(b'W' | b'N' | b'F' | b'S') if flush && !has_data => {
            return Some(Op::plain(Kind::Flush));
        }
        Some(b'R') => Kind::Read,
        Some(b'W') => Kind::Write,
        Some(b'D') => Kind::Discard,
        _ => return None,
    };
    Some(Op { kind, write_through: rest.iter().any(is_flush) })
}

impl LineFormat for Blkparse {
    const NAME: &'static str = "blkparse";

    fn parse(&mut self, line: &[u8], devices: &mut Devices) -> Result<Option<Row>, String> {
        let mut words = fields(line, b' ');
        let device = words.next().unwrap_or_default();
        if !is_device(device) {
            let is_summary = SUMMARY.iter().any(|start| {
                device.get(..start.len()).is_some_and(|word| word.eq_ignore_ascii_case(start))
            });
            return match is_summary || !self.has_begun {
                true => Ok(None),
                false => Err(format!("{} is not a blkparse event", quoted(line))),
            };
        }
        self.has_begun = true;
        let (Some(time), Some(action), Some(flags)) = (words.nth(2), words.nth(1), words.next())
        else {
            return Err("the event is cut short".into());
        };
        let is_queued = match action {
            b"D" | b"d" => false,
            b"Q" | b"q" => true,
            _ if action.iter().all(u8::is_ascii_alphabetic) => return Ok(None),
            _ => return Err(format!("{} is not a blkparse action", quoted(action))),
        };
        let nanos = Number::parse(time).and_then(|time| time.times(Nanos::from_secs(1).0));
        let time = Nanos(nanos.ok_or_else(|| complaint("time", time))?);
        let extent = match (words.next(), words.next()) {
            (sector, Some(b"+")) => Extent::new(
                required("sector", sector)?.saturating_mul(SECTOR_BYTES),
                required("sector count", words.next())?.saturating_mul(SECTOR_BYTES),
            ),
            // Flushes have no sectors, and commands passed through to the drive have their bytes.
            (Some([b'[', ..]), _) | (_, Some([b'[' | b'(', ..])) => Extent::default(),
            _ if parse_flags(flags, false).is_some_and(|op| op.kind == Kind::Flush) => {
                Extent::default()
            }
            _ => return Err("the event has no `sector + count`".into()),
        };
        let Op { kind, write_through } = match parse_flags(flags, extent.len > 0) {
            Some(op) if op.kind == Kind::Flush || extent.len > 0 => op,
            None if extent.len > 0 && !flags.to_ascii_uppercase().contains(&b'N') => {
                return Err(format!("{} are not blkparse flags", quoted(flags)));
            }
            _ => return Ok(None),
        };
        let row = Row::new(time, devices.named(device)?, kind, extent);
        Ok(Some(Row { write_through, is_queued, ..row }))
    }
}
