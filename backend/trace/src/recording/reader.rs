//! Reads a recording, a checksummed segment at a time.

use std::collections::VecDeque;

use drowse_engine::{Command, Kind};
use drowse_powermodel::Nanos;
use drowse_prefetch::{Extent, Hint, SECTOR_BYTES};
use serde_json::from_slice;

use super::{Header, KINDS, MAGIC, MAX_PAYLOAD_BYTES, SEGMENT_BYTES, VERSION, tag};
use crate::TraceError;
use crate::error::Position;
use crate::input::Input;
use crate::limits::{MAX_SPAN, check_request};

/// One thing that happened, in the model time of the recorded run.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Record {
    pub at: Nanos,
    pub entry: Entry,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Entry {
    /// `queued` is how long it had waited before the engine took it.
    Request {
        kind: Kind,
        extent: Extent,
        write_through: bool,
        queued: Nanos,
    },
    /// `request` counts requests from 0. `late` is how far the host was behind the model.
    Completion {
        request: u64,
        late: Nanos,
    },
    Hint(Box<Hint>),
    Command(Command),
    Mark(String),
    /// The engine was told to shut down.
    End,
}

/// A recording, open for reading.
pub struct Recording {
    input: Input,
    header: Header,
    decoder: Decoder,
    warnings: Vec<String>,
    has_ended: bool,
}

/// Why a segment cannot be decoded to its end.
enum Stop {
    Short,
    Damaged(String),
}

/// All that the next record's meaning depends on.
#[derive(Clone, Copy, Default)]
struct State {
    time: Nanos,
    end: u64,
    requests: u64,
    unknown: u64,
}

#[derive(Default)]
struct Decoder {
    state: State,
    header: Option<Vec<u8>>,
    records: VecDeque<Record>,
}

impl Recording {
    pub(crate) fn starts(input: &mut Input) -> bool {
        input.peek(MAGIC.len()).starts_with(MAGIC)
    }

    pub(crate) fn open(mut input: Input) -> Result<Self, TraceError> {
        let cut = |input: &Input| input.place().unreadable("it is cut short within its header");
        let Some(&version) = input.peek(MAGIC.len() + 1).get(MAGIC.len()) else {
            return Err(cut(&input));
        };
        if version != VERSION {
            return Err(input.place().unreadable(format!(
                "it is a recording of version {version}, and this drowse reads version {VERSION}: upgrade drowse"
            )));
        }
        input.consume(MAGIC.len() + 1);
        let mut decoder = Decoder::default();
        decoder.read_segment(&mut input)?;
        let header = decoder.header.take().ok_or_else(|| cut(&input))?;
        let header = from_slice(&header).map_err(|error| {
            let error = error.to_string().escape_debug().to_string();
            input.place().unreadable(format!("its header needs a newer drowse: {error}"))
        })?;
        Ok(Self { input, header, decoder, warnings: Vec::new(), has_ended: false })
    }

    pub fn header(&self) -> &Header {
        &self.header
    }

    /// What the user should know of the part read so far.
    pub fn warnings(&self) -> Vec<String> {
        let unknown = Some(self.decoder.state.unknown).filter(|&count| count > 0).map(|count| {
            format!("{count} hints or commands are unknown to this drowse, and were left out")
        });
        self.warnings.iter().cloned().chain(unknown).collect()
    }

    /// The next record. The last is [`Entry::End`] unless the recording was cut short.
    #[inline]
    pub fn next_record(&mut self) -> Result<Option<Record>, TraceError> {
        while self.decoder.records.is_empty() && !self.has_ended {
            let is_whole = self.decoder.read_segment(&mut self.input)?;
            self.has_ended =
                self.decoder.records.back().is_some_and(|last| last.entry == Entry::End);
            if !is_whole && !std::mem::replace(&mut self.has_ended, true) {
                self.warnings.push(format!(
                    "{} is cut short, as by a crash: it is replayed up to the cut, at {:.1} s",
                    self.input.place_at(Position::Whole),
                    self.decoder.state.time.as_secs_f64()
                ));
            }
        }
        Ok(self.decoder.records.pop_front())
    }

    /// An error for a recording that decodes but that no run could have made.
    pub fn impossible(&self, problem: &str) -> TraceError {
        self.input.place().unreadable(format!("the recording is damaged: {problem}"))
    }
}

impl Decoder {
    /// Decodes up to the next checksum, and says whether the recording reaches that far.
    fn read_segment(&mut self, input: &mut Input) -> Result<bool, TraceError> {
        input.position = Position::Byte(input.offset());
        let (before, mut wanted) = (self.state, 2 * SEGMENT_BYTES);
        loop {
            let bytes = input.peek(wanted);
            let (is_all, most) = (bytes.len() < wanted, 2 * SEGMENT_BYTES + MAX_PAYLOAD_BYTES);
            let (bytes, is_most) = (&bytes[..bytes.len().min(wanted)], wanted == most);
            let problem = match self.decode(bytes) {
                Ok(len) => {
                    input.consume(len);
                    return Ok(true);
                }
                Err(Stop::Short) if is_all => return cut(input),
                Err(Stop::Short) => "a checksum is missing".into(),
                Err(Stop::Damaged(problem)) => problem,
            };
            self.state = before;
            self.records.clear();
            if !is_all && !is_most {
                wanted = most;
                continue;
            }
            // After a power cut, a file can end in zeros where its last data should be.
            let written =
                &bytes[..bytes.iter().rposition(|&byte| byte != 0).map_or(0, |at| at + 1)];
            if written.len() < bytes.len() && matches!(self.decode(written), Err(Stop::Short)) {
                return cut(input);
            }
            return Err(input.place().unreadable(format!(
                "the recording is damaged: {problem}. To replay what comes before, cut the file at this byte with head -c"
            )));
        }
    }

    /// Returns the length of the segment at the start of `all`.
    fn decode(&mut self, all: &[u8]) -> Result<usize, Stop> {
        let mut bytes = Bytes(all);
        loop {
            let covered = &all[..all.len() - bytes.0.len()];
            let tag = bytes.take(1)?[0];
            if tag == tag::CHECKSUM {
                return match bytes.take(4)? == crc32fast::hash(covered).to_le_bytes() {
                    true => Ok(all.len() - bytes.0.len()),
                    false => Err(Stop::Damaged("a checksum does not match".into())),
                };
            }
            let at = self.state.time + Nanos(bytes.number()?);
            if at > MAX_SPAN {
                return Err(Stop::Damaged("it runs past the limit of ten years".into()));
            }
            self.record(tag, at, &mut bytes)?;
            self.state.time = at;
        }
    }

    #[inline(always)]
    fn record(&mut self, tag: u8, at: Nanos, bytes: &mut Bytes) -> Result<(), Stop> {
        let (state, records) = (&mut self.state, &mut self.records);
        let mut keep = |entry| records.push_back(Record { at, entry });
        let mut keep_if_known = |entry: Option<Entry>| match entry {
            Some(entry) => keep(entry),
            None => state.unknown += 1,
        };
        match tag {
            tag::REQUEST.. if usize::from(tag & 7) < KINDS.len() => {
                let (queued, jump, len) =
                    (Nanos(bytes.number()?), bytes.number()?, bytes.number()?);
                let unit = if tag & tag::IN_SECTORS != 0 { SECTOR_BYTES } else { 1 };
                let jump = (jump >> 1) ^ (jump & 1).wrapping_neg();
                let offset = state.end.wrapping_add(jump.wrapping_mul(unit));
                let (kind, extent) =
                    (KINDS[usize::from(tag & 7)], Extent::new(offset, len.saturating_mul(unit)));
                check_request(kind, extent).map_err(Stop::Damaged)?;
                (state.end, state.requests) = (extent.end(), state.requests + 1);
                let write_through = tag & tag::WRITE_THROUGH != 0;
                keep(Entry::Request { kind, extent, write_through, queued });
            }
            tag::COMPLETION | tag::FAILURE => {
                let (late, back) = (Nanos(bytes.number()?), bytes.number()?);
                let request = state.requests.checked_sub(back.saturating_add(1));
                let request =
                    request.ok_or_else(|| Stop::Damaged("a completion has no request".into()))?;
                keep(Entry::Completion { request, late });
            }
            tag::HEADER => self.header = Some(bytes.payload()?.into()),
            tag::HINT => keep_if_known(from_slice(bytes.payload()?).ok().map(Entry::Hint)),
            tag::COMMAND => keep_if_known(from_slice(bytes.payload()?).ok().map(Entry::Command)),
            tag::MARK => keep_if_known(from_slice(bytes.payload()?).ok().map(Entry::Mark)),
            tag::END => keep(Entry::End),
            _ => return Err(Stop::Damaged(format!("{tag} is no kind of record"))),
        }
        Ok(())
    }
}

/// A compressed stream that stops early was cut too. Any other error is the file's or the disk's.
fn cut(input: &mut Input) -> Result<bool, TraceError> {
    match input.check_end() {
        Err(TraceError::Io { error, .. }) if error.kind() == std::io::ErrorKind::UnexpectedEof => {
            Ok(false)
        }
        other => other.map(|()| false),
    }
}

struct Bytes<'a>(&'a [u8]);

impl<'a> Bytes<'a> {
    #[inline]
    fn take(&mut self, len: usize) -> Result<&'a [u8], Stop> {
        self.0.split_off(..len).ok_or(Stop::Short)
    }

    #[inline]
    fn number(&mut self) -> Result<u64, Stop> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = *self.0.split_off_first().ok_or(Stop::Short)?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(Stop::Damaged("a number is too long".into()))
    }

    fn payload(&mut self) -> Result<&'a [u8], Stop> {
        match self.number()? {
            len if len <= MAX_PAYLOAD_BYTES as u64 => self.take(len as usize),
            _ => Err(Stop::Damaged("a record is over the limit of 4 MiB".into())),
        }
    }
}
