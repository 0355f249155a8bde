//! What all block traces share: choosing a device, merging files, time order and the limits.

use std::collections::VecDeque;

use drowse_engine::Kind;
use drowse_powermodel::Nanos;
use drowse_prefetch::Extent;

use crate::devices::Devices;
use crate::error::Position;
use crate::formats::{self, Context, Reader, Row};
use crate::input::Input;
use crate::limits::{MAX_SPAN, MAX_TRANSFER_GIB, check_request};
use crate::{Options, Place, TraceError};

const DEFAULT_REORDER: usize = 8192;
/// Reading many rows in a row is faster than taking turns with the engine.
const BATCH_ROWS: usize = 256;
/// How far a trace is read, once it is known to have several devices, to list them.
const MAX_ROWS_TO_LIST: usize = 5_000_000;

/// One request of a block trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Access {
    /// Counted from the first request.
    pub at: Nanos,
    pub kind: Kind,
    pub extent: Extent,
    pub write_through: bool,
}

/// One file, and its next row if that has been read.
struct Part {
    input: Input,
    reader: Box<dyn Reader>,
    next: Option<Row>,
}

/// The times of the first and the latest row to leave the window.
#[derive(Clone, Copy)]
struct Span {
    first: Nanos,
    latest: Nanos,
}

/// How many bad lines were left out, and where and why the first was.
struct Skipped {
    count: u64,
    place: Place,
    problem: String,
}

/// The requests of one device, in time order.
pub struct BlockTrace {
    format: &'static str,
    parts: Vec<Part>,
    /// The part that the latest row came from.
    current: usize,
    context: Context,
    options: Options,
    device: Option<usize>,
    /// The device has events from after the I/O scheduler, so those from before it do not count.
    has_issues: bool,
    /// Rows that are held back to be put in time order.
    window: VecDeque<Row>,
    ended: bool,
    span: Option<Span>,
    skipped: Option<Skipped>,
}

impl BlockTrace {
    pub(crate) fn open(inputs: Vec<Input>, options: &Options) -> Result<Self, TraceError> {
        let devices = Devices::new(options.device.as_deref());
        let mut context = Context { devices, warnings: Vec::new() };
        let (mut parts, mut format, count) = (Vec::new(), "", inputs.len());
        for (index, mut input) in inputs.into_iter().enumerate() {
            // A CPU that saw no I/O leaves an empty file.
            if input.peek(1).is_empty() && (index + 1 < count || !parts.is_empty()) {
                input.check_end()?;
                continue;
            }
            let reader = formats::open(&mut input, options, &mut context)?;
            format = reader.format();
            parts.push(Part { input, reader, next: None });
        }
        Ok(Self {
            format,
            parts,
            current: 0,
            context,
            options: options.clone(),
            device: None,
            has_issues: false,
            window: VecDeque::new(),
            ended: false,
            span: None,
            skipped: None,
        })
    }

    /// The name of the format that was found.
    pub fn format(&self) -> &'static str {
        self.format
    }

    /// What the user should know of the part read so far.
    pub fn warnings(&self) -> Vec<String> {
        let skipped = self.skipped.iter().map(|Skipped { count, place, problem }| {
            format!("bad lines were left out ({count} in all); the first is {place}: {problem}")
        });
        self.context.warnings.iter().cloned().chain(skipped).collect()
    }

    #[inline(always)]
    pub fn next_access(&mut self) -> Result<Option<Access>, TraceError> {
        loop {
            if !self.ended && self.window.len() <= self.reorder() {
                self.refill()?;
            }
            let Some(row) = self.window.pop_front() else { return Ok(None) };
            if !(row.is_queued && self.has_issues) {
                let first = self.span.map_or(row.time, |span| span.first);
                self.span = Some(Span { first, latest: row.time });
                let Row { kind, extent, write_through, .. } = row;
                return Ok(Some(Access { at: row.time - first, kind, extent, write_through }));
            }
        }
    }

    #[inline]
    fn reorder(&self) -> usize {
        self.options.reorder.unwrap_or(DEFAULT_REORDER)
    }

    fn refill(&mut self) -> Result<(), TraceError> {
        let full = self.reorder().saturating_add(self.reorder().min(BATCH_ROWS));
        while !self.ended && self.window.len() <= full {
            if let Err(error) = self.read_into_window() {
                self.skip(error)?;
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn read_into_window(&mut self) -> Result<(), TraceError> {
        let Some(mut row) = self.next_row()? else { return self.end() };
        let is_wanted = self.context.devices.get(row.device).is_wanted;
        if !is_wanted || row.is_queued && self.has_issues && self.device == Some(row.device) {
            return Ok(());
        }
        if *self.device.get_or_insert(row.device) != row.device {
            return Err(self.ask_for_a_device());
        }
        if row.kind == Kind::Flush {
            row.extent = Extent::default();
        }
        check_request(row.kind, row.extent, MAX_TRANSFER_GIB)
            .map_err(|problem| self.place().bad_line(problem))?;
        self.check_time(row.time)?;
        self.has_issues |= !row.is_queued;
        if self.window.back().is_none_or(|last| last.time <= row.time) {
            self.window.push_back(row);
        } else {
            self.window.insert(self.window.partition_point(|held| held.time <= row.time), row);
        }
        Ok(())
    }

    #[inline]
    fn check_time(&self, time: Nanos) -> Result<(), TraceError> {
        if self.span.is_some_and(|span| time < span.latest) {
            return Err(self.place().unreadable(format!(
                "this request is earlier than more than {} before it: sort the trace by time, or raise --reorder",
                self.reorder()
            )));
        }
        let first = self.span.map(|span| span.first).or(self.window.front().map(|row| row.time));
        if first.is_some_and(|first| time.0.abs_diff(first.0) > MAX_SPAN.0) {
            return Err(self.place().bad_line(
                "its time is over the limit of ten years from the first request's (is --time-unit right?)",
            ));
        }
        Ok(())
    }

    /// The earliest of the parts' next rows, counted against its device.
    #[inline(always)]
    fn next_row(&mut self) -> Result<Option<Row>, TraceError> {
        let row = if let [part] = &mut self.parts[..] {
            part.reader.next(&mut part.input, &mut self.context)?
        } else {
            for part in self.parts.iter_mut().filter(|part| part.next.is_none()) {
                part.next = part.reader.next(&mut part.input, &mut self.context)?;
            }
            // A part that has ended comes after any that has not.
            let time = |index: &usize| {
                self.parts[*index].next.map_or((1, Nanos::ZERO), |row| (0, row.time))
            };
            self.current = (0..self.parts.len()).min_by_key(time).unwrap_or(0);
            self.parts[self.current].next.take()
        };
        if let Some(row) = &row {
            let device = self.context.devices.get(row.device);
            *if row.is_queued { &mut device.queued } else { &mut device.requests } += 1;
        }
        Ok(row)
    }

    fn end(&mut self) -> Result<(), TraceError> {
        self.ended = true;
        if self.span.is_some() || !self.window.is_empty() {
            return Ok(());
        }
        let listing = self.context.devices.listing();
        Err(match (&self.options.device, &self.skipped) {
            (Some(wanted), _) if self.device.is_none() && !listing.is_empty() => self
                .whole()
                .ambiguous(format!("it has no device {wanted:?}. Choose one of these:{listing}")),
            (_, Some(Skipped { place, problem, .. })) => {
                place.clone().unreadable(format!("{problem}, and no other line is good"))
            }
            _ => self.whole().unreadable("it holds no requests"),
        })
    }

    #[cold]
    fn skip(&mut self, error: TraceError) -> Result<(), TraceError> {
        match error {
            TraceError::BadLine { place, problem } if self.options.skip_bad_lines => {
                self.skipped.get_or_insert(Skipped { count: 0, place, problem }).count += 1;
                Ok(())
            }
            error => Err(error),
        }
    }

    #[cold]
    fn ask_for_a_device(&mut self) -> TraceError {
        let second = self.place();
        let read_all = (0..MAX_ROWS_TO_LIST)
            .any(|_| !matches!(self.next_row(), Ok(Some(_)) | Err(TraceError::BadLine { .. })));
        let counted = if read_all { "" } else { " (counted in the first five million requests)" };
        second.ambiguous(format!(
            "a second device begins here, and a replay models one drive. Choose one{counted}:{}",
            self.context.devices.listing()
        ))
    }

    fn place(&self) -> Place {
        self.parts[self.current].input.place()
    }

    fn whole(&self) -> Place {
        self.parts[0].input.place_at(Position::Whole)
    }
}
