//! A stream of bytes that can be looked into before it is read, with compression and UTF-16 undone.

use std::io::{self, Cursor, Read};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::TraceError;
use crate::error::{Place, Position};

const READ_BYTES: usize = 128 << 10;
/// Enough of a file's start to tell what wraps it.
const SIGNATURE_BYTES: usize = 512;
const MAX_WRAPPINGS: usize = 4;

/// Wrappings that are known but not undone: the signature, where it is, and what to do.
const FOREIGN: [(&[u8], usize, &str); 5] = [
    (b"\xfd7zXZ\0", 0, "it is compressed with xz: use `xz -dc FILE | drowse replay -`"),
    (b"1AY&SY", 4, "it is compressed with bzip2: use `bzip2 -dc FILE | drowse replay -`"),
    (b"PK\x03\x04", 0, "it is a zip archive or a workbook: unpack it, or save the sheet as CSV"),
    (b"ustar", 257, "it is a tar archive: unpack it and name one of its files"),
    (b"\xff\xfe\0\0", 0, "it is UTF-32 text: save it as UTF-8"),
];

pub(crate) struct Input {
    name: String,
    /// Gone at the end of the stream.
    reader: Option<Box<dyn Read>>,
    /// Held back until the bytes before it have been used.
    error: Option<io::Error>,
    buffer: Vec<u8>,
    start: usize,
    /// The bytes dropped from the front of the buffer.
    dropped: u64,
    /// What the reader of the format is looking at.
    pub position: Position,
}

impl Input {
    pub fn open(name: String, reader: Box<dyn Read>) -> Result<Self, TraceError> {
        let mut input = Self::new(name, reader);
        for _ in 0..MAX_WRAPPINGS {
            let head = input.peek(SIGNATURE_BYTES);
            let is_at = |signature, at| head.get(at..).is_some_and(|at| at.starts_with(signature));
            if let Some((.., fix)) = FOREIGN.iter().find(|(signature, at, _)| is_at(signature, *at))
            {
                return Err(input.place().unreadable(*fix));
            }
            let (name, place) = (input.name.clone(), input.place());
            let head = input.peek(SIGNATURE_BYTES);
            let inner: Box<dyn Read> = match (head, utf_16(head)) {
                ([0x1f, 0x8b, ..], _) => Box::new(flate2::read::MultiGzDecoder::new(input.rest()?)),
                // The second is a skippable frame, with which parallel compressors begin.
                ([0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..], _) => {
                    Box::new(zstd::Decoder::new(input.rest()?).map_err(|error| place.io(error))?)
                }
                (_, Some(encoding)) => Box::new(
                    DecodeReaderBytesBuilder::new().encoding(Some(encoding)).build(input.rest()?),
                ),
                _ => break,
            };
            input = Self::new(name, inner);
        }
        Ok(input)
    }

    fn new(name: String, reader: Box<dyn Read>) -> Self {
        Self {
            name,
            reader: Some(reader),
            error: None,
            buffer: Vec::new(),
            start: 0,
            dropped: 0,
            position: Position::Whole,
        }
    }

    /// At least `len` of the next bytes, or all that are left.
    #[inline]
    pub fn peek(&mut self, len: usize) -> &[u8] {
        if self.buffer.len() - self.start < len {
            self.fill(len);
        }
        &self.buffer[self.start..]
    }

    /// Moves past `len` bytes that have been peeked at, and returns them.
    #[inline]
    pub fn consume(&mut self, len: usize) -> &[u8] {
        self.start += len;
        &self.buffer[self.start - len..self.start]
    }

    /// The next record of a binary format. A last one that is not whole gets a warning.
    #[inline]
    pub fn record(
        &mut self,
        len: usize,
        warnings: &mut Vec<String>,
    ) -> Result<Option<&[u8]>, TraceError> {
        self.position = Position::Byte(self.offset());
        let left = self.peek(len).len();
        if left >= len {
            return Ok(Some(self.consume(len)));
        }
        self.check_end()?;
        if left > 0 {
            self.consume(left);
            warnings.push(format!("{}: the last record is cut short, and left out", self.place()));
        }
        Ok(None)
    }

    #[inline]
    pub fn offset(&self) -> u64 {
        self.dropped + self.start as u64
    }

    /// After a short peek: whether the stream really ended there.
    pub fn check_end(&mut self) -> Result<(), TraceError> {
        self.error.take().map_or(Ok(()), |error| Err(self.place().io(error)))
    }

    pub fn place(&self) -> Place {
        self.place_at(self.position)
    }

    pub fn place_at(&self, position: Position) -> Place {
        Place { file: self.name.clone(), position }
    }

    #[cold]
    fn fill(&mut self, len: usize) {
        let Some(reader) = &mut self.reader else { return };
        self.buffer.drain(..self.start);
        self.dropped += std::mem::take(&mut self.start) as u64;
        let wanted = len + READ_BYTES - self.buffer.len();
        self.buffer.reserve_exact(wanted);
        let read = reader.take(wanted as u64).read_to_end(&mut self.buffer);
        if !matches!(read, Ok(read) if read == wanted) {
            (self.reader, self.error) = (None, read.err());
        }
    }

    fn rest(mut self) -> Result<impl Read, TraceError> {
        self.check_end()?;
        let reader = self.reader.unwrap_or_else(|| Box::new(io::empty()));
        Ok(Cursor::new(self.buffer).chain(reader))
    }
}

/// UTF-16 shows in its byte-order mark, or in a zero beside each of the first letters.
fn utf_16(head: &[u8]) -> Option<&'static Encoding> {
    if let Some((encoding, 2)) = Encoding::for_bom(head) {
        return Some(encoding);
    }
    let pairs = head.get(..32)?.as_chunks::<2>().0;
    let is_text = |byte: u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
    let all =
        |letter: usize| pairs.iter().all(|pair| is_text(pair[letter]) && pair[1 - letter] == 0);
    [(0, UTF_16LE), (1, UTF_16BE)].into_iter().find(|&(at, _)| all(at)).map(|(_, found)| found)
}
