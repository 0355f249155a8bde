//! The readers of other people's traces. A new format is one file here and one row of `FORMATS`.

mod blkparse;
mod blktrace;
mod fio;
mod srt;
mod table;
mod vscsi;

use drowse_engine::Kind;
use drowse_powermodel::Nanos;
use drowse_prefetch::Extent;

use crate::devices::Devices;
use crate::input::Input;
use crate::{Options, TraceError};

/// A reader if the input is in its format. It must leave any other input unread.
type Found = Result<Option<Box<dyn Reader>>, TraceError>;
type Open = fn(&mut Input, &Options, &mut Context) -> Found;

/// Those with the surest signatures come first.
const FORMATS: [Open; 6] =
    [blktrace::open, srt::open, fio::open, vscsi::open, blkparse::open, table::open];

/// One request, as its trace gives it.
#[derive(Clone, Copy)]
pub(crate) struct Row {
    pub time: Nanos,
    pub device: usize,
    pub kind: Kind,
    pub extent: Extent,
    pub write_through: bool,
    /// It was seen before the I/O scheduler, so it may be seen again after it.
    pub is_queued: bool,
}

impl Row {
    #[inline]
    fn new(time: Nanos, device: usize, kind: Kind, extent: Extent) -> Self {
        Self { time, device, kind, extent, write_through: false, is_queued: false }
    }
}

/// What the readers of one trace's files share.
pub(crate) struct Context {
    pub devices: Devices,
    pub warnings: Vec<String>,
}

pub(crate) trait Reader {
    fn format(&self) -> &'static str;

    /// The next request. After [`TraceError::BadLine`] it carries on with the line after.
    fn next(&mut self, input: &mut Input, context: &mut Context)
    -> Result<Option<Row>, TraceError>;
}

pub(crate) fn open(
    input: &mut Input,
    options: &Options,
    context: &mut Context,
) -> Result<Box<dyn Reader>, TraceError> {
    for open in FORMATS {
        if let Some(reader) = open(input, options, context)? {
            return Ok(reader);
        }
    }
    Err(explain_unknown(input).unwrap_or_else(|error| error))
}

fn explain_unknown(input: &mut Input) -> Result<TraceError, TraceError> {
    input.check_end()?;
    if input.peek(4096).iter().take(4096).filter(|&&byte| byte == 0).count() > 8 {
        return Ok(input.place().unreadable(
            "it is in no known binary format: those are drowse recordings, blktrace, HP SRT and vscsi",
        ));
    }
    let whole = input.place();
    while let Some(line) = input.line()? {
        if !crate::lines::is_filler(line) {
            let line = crate::error::quoted(line);
            return Ok(input.place().unreadable(format!(
                "{line} begins no known trace format. For a table, say which column holds what, as in --columns time=1,op=2,offset=3,size=4 --time-unit ms"
            )));
        }
    }
    Ok(whole.unreadable("it is empty"))
}

/// Reads lines until `parse` makes a request of one.
#[inline]
fn next_text_row(
    input: &mut Input,
    mut parse: impl FnMut(&[u8]) -> Result<Option<Row>, String>,
) -> Result<Option<Row>, TraceError> {
    while let Some(line) = input.line()? {
        if !crate::lines::is_filler(line) {
            match parse(line) {
                Ok(None) => {}
                Ok(row) => return Ok(row),
                Err(problem) => return Err(input.place().bad_line(problem)),
            }
        }
    }
    Ok(None)
}

/// The `N` bytes at `at`, for `from_le_bytes` and its kin.
#[inline]
fn bytes_at<const N: usize>(record: &[u8], at: usize) -> [u8; N] {
    record[at..at + N].try_into().expect("the range is N bytes long")
}
