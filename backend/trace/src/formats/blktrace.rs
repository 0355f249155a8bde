//! Binary blktrace: `struct blk_io_trace` of Linux's `blktrace_api.h`, in either byte order.

use drowse_engine::Kind;
use drowse_powermodel::Nanos;
use drowse_prefetch::{Extent, SECTOR_BYTES};

use super::{Context, Found, Reader, Row, bytes_at};
use crate::error::Position;
use crate::input::Input;
use crate::{Options, TraceError};

const MAGIC: u32 = 0x6561_7400;
const VERSION: u32 = 7;
const EVENT_BYTES: usize = 48;

/// Where the fields of an event are. It begins with `MAGIC | VERSION`.
const TIME_AT: usize = 8;
const SECTOR_AT: usize = 16;
const BYTES_AT: usize = 24;
const ACTION_AT: usize = 28;
const DEVICE_AT: usize = 36;
const PAYLOAD_BYTES_AT: usize = 46;
/// The kernel's own device numbers have the major above this many bits of minor.
const MINOR_BITS: u32 = 20;

/// The low byte of `action`.
const QUEUE: u32 = 1;
const ISSUE: u32 = 7;
/// The categories in its high half.
const WRITE: u32 = 1 << 17;
const FLUSH: u32 = 1 << 18;
const PASSTHROUGH: u32 = 1 << 25;
const NOTIFY: u32 = 1 << 26;
const DISCARD: u32 = 1 << 29;
const FORCE_UNIT_ACCESS: u32 = 1 << 31;

struct Blktrace {
    big_endian: bool,
}

pub(super) fn open(input: &mut Input, _: &Options, _: &mut Context) -> Found {
    let Some(head) = input.peek(4).first_chunk::<4>().copied() else { return Ok(None) };
    let mut readers = [false, true].into_iter().map(|big_endian| Blktrace { big_endian });
    let found = readers.find(|reader| reader.word(&head, 0) & !0x0f == MAGIC);
    match found.as_ref().map(|reader| reader.word(&head, 0) & 0xff) {
        None | Some(VERSION) => Ok(found.map(|reader| Box::new(reader) as _)),
        Some(version) => Err(input.place().unreadable(format!(
            "it is blktrace version {version}, and only {VERSION} is known: replay the output of blkparse instead"
        ))),
    }
}

impl Blktrace {
    #[inline]
    fn word(&self, event: &[u8], at: usize) -> u32 {
        let word = u32::from_le_bytes(bytes_at(event, at));
        if self.big_endian { word.swap_bytes() } else { word }
    }

    #[inline]
    fn long(&self, event: &[u8], at: usize) -> u64 {
        let long = u64::from_le_bytes(bytes_at(event, at));
        if self.big_endian { long.swap_bytes() } else { long }
    }
}

impl Reader for Blktrace {
    fn format(&self) -> &'static str {
        "blktrace"
    }

    fn next(
        &mut self,
        input: &mut Input,
        context: &mut Context,
    ) -> Result<Option<Row>, TraceError> {
        loop {
            let payload_bytes = match input.peek(EVENT_BYTES).get(..EVENT_BYTES) {
                Some(event) if self.word(event, 0) != MAGIC | VERSION => {
                    let place = input.place_at(Position::Byte(input.offset()));
                    return Err(place.unreadable("it is damaged: no blktrace event starts here"));
                }
                Some(event) if self.big_endian => {
                    u16::from_be_bytes(bytes_at(event, PAYLOAD_BYTES_AT))
                }
                Some(event) => u16::from_le_bytes(bytes_at(event, PAYLOAD_BYTES_AT)),
                None => 0,
            };
            let len = EVENT_BYTES + usize::from(payload_bytes);
            let Some(event) = input.record(len, &mut context.warnings)? else { return Ok(None) };
            let (bytes, action) = (self.word(event, BYTES_AT), self.word(event, ACTION_AT));
            if action & (NOTIFY | PASSTHROUGH) != 0 || !matches!(action & 0xff, QUEUE | ISSUE) {
                continue;
            }
            let kind = match bytes {
                0 if action & FLUSH != 0 => Kind::Flush,
                0 => continue,
                _ if action & DISCARD != 0 => Kind::Discard,
                _ if action & WRITE != 0 => Kind::Write,
                _ => Kind::Read,
            };
            let (time, sector) = (Nanos(self.long(event, TIME_AT)), self.long(event, SECTOR_AT));
            let number = self.word(event, DEVICE_AT);
            let name = || format!("{},{}", number >> MINOR_BITS, number % (1 << MINOR_BITS));
            let device = context.devices.numbered(number.into(), name);
            let device = device.map_err(|problem| input.place().unreadable(problem))?;
            let extent = Extent::new(sector.saturating_mul(SECTOR_BYTES), bytes.into());
            return Ok(Some(Row {
                write_through: action & FORCE_UNIT_ACCESS != 0,
                is_queued: action & 0xff == QUEUE,
                ..Row::new(time, device, kind, extent)
            }));
        }
    }
}
