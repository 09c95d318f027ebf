//! Streams a user's file as valid UTF-8, in constant memory.
//!
//! All text before a fault is delivered before the fault is reported, so a caller can keep what came earlier.

use std::fs::File;
use std::io::{self, BufRead, Read};
use std::path::Path;

use super::container::{Source, decompress, peek};
use super::lines::LineCounter;
use super::print::Size;

const CHUNK: usize = 64 << 10;

/// Enough of a file to tell binary data from text in a legacy code page.
const SAMPLE_BYTES: u64 = 256;

#[derive(Clone, Copy)]
enum Encoding {
    Utf8,
    Utf16 { big_endian: bool },
}

/// UTF-8 without a byte-order mark, from plain, gzip or zstd input in UTF-8 or UTF-16.
///
/// Faults of the file are `InvalidData` errors that read "line N: cause; remedy". The caller adds the file's name.
pub struct TextReader<'a> {
    source: Source<'a>,
    encoding: Encoding,
    /// Space for one read.
    buffer: Vec<u8>,
    /// Bytes that are read but not decoded. Between calls, that is at most the start of one character.
    raw: Vec<u8>,
    text: Vec<u8>,
    delivered: usize,
    lines: LineCounter,
    total: u64,
    limit: u64,
    /// The fault that follows `text`. It is reported once all of `text` is delivered.
    fault: Option<String>,
}

impl<'a> TextReader<'a> {
    pub fn new(input: impl Read + Send + 'a) -> io::Result<Self> {
        let (head, mut source) = peek(decompress(Box::new(input))?, 4)?;
        let (encoding, mark) = match head[..] {
            [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] | [1..=255, 0, 0, 0] | [0, 0, 0, 1..=255] => {
                return Err(invalid("line 1: the file is in UTF-32; save it as UTF-8".to_owned()));
            }
            [0xef, 0xbb, 0xbf, ..] => (Encoding::Utf8, 3),
            [0xff, 0xfe, ..] => (Encoding::Utf16 { big_endian: false }, 2),
            [0xfe, 0xff, ..] => (Encoding::Utf16 { big_endian: true }, 2),
            [1..=255, 0, 1..=255, 0] => (Encoding::Utf16 { big_endian: false }, 0),
            [0, 1..=255, 0, 1..=255] => (Encoding::Utf16 { big_endian: true }, 0),
            _ => (Encoding::Utf8, 0),
        };
        source.read_exact(&mut [0; 3][..mark])?;
        Ok(Self {
            source,
            encoding,
            buffer: vec![0; CHUNK],
            raw: Vec::new(),
            text: Vec::new(),
            delivered: 0,
            lines: LineCounter::default(),
            total: 0,
            limit: u64::MAX,
            fault: None,
        })
    }

    /// Refuses text of more than `bytes`, counted after decompression.
    fn limit(self, bytes: u64) -> Self {
        Self { limit: bytes, ..self }
    }

    /// Decodes one more read. `false` at the end of the input.
    fn refill(&mut self) -> io::Result<bool> {
        self.text.clear();
        self.delivered = 0;
        let kept = self.raw.len();
        let read = self.source.read(&mut self.buffer);
        self.raw.extend_from_slice(&self.buffer[..*read.as_ref().unwrap_or(&0)]);
        match read {
            Ok(0) if kept == 0 => return Ok(false),
            Ok(0) => self.fault = Some("the file ends inside a character; it is cut short, or not UTF-8".to_owned()),
            Ok(_) => self.decode(),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) if error.kind() == io::ErrorKind::InvalidData => self.fault = Some(error.to_string()),
            Err(error) => return Err(error),
        }
        self.total += self.text.len() as u64;
        if self.total > self.limit {
            self.text.clear();
            self.fault = Some(too_large(self.limit));
        }
        self.lines.advance(&self.text);
        Ok(true)
    }

    fn decode(&mut self) {
        let used = match self.encoding {
            Encoding::Utf8 => self.decode_utf8(),
            Encoding::Utf16 { big_endian } => self.decode_utf16(big_endian),
        };
        self.raw.drain(..used);
    }

    fn decode_utf8(&mut self) -> usize {
        let error = std::str::from_utf8(&self.raw).err();
        let valid = error.map_or(self.raw.len(), |error| error.valid_up_to());
        if error.is_some_and(|error| error.error_len().is_some()) {
            if self.total < SAMPLE_BYTES {
                // The first reads are short. Nothing after the fault is delivered, so more can be read just to look at.
                let _ = self.source.by_ref().take(SAMPLE_BYTES).read_to_end(&mut self.raw);
            }
            // Text in any code page has no control characters but white space, the escape and DOS's end of file.
            let is_binary = self.raw.iter().any(|byte| matches!(byte, 0..=8 | 14..=25 | 28..=31));
            let cause = if is_binary {
                "the file is binary, not text"
            } else {
                "the file may be in a legacy code page such as Windows-1252; \
                 save it as UTF-8, or convert it with `iconv -f CODE_PAGE -t UTF-8`"
            };
            self.fault = Some(format!("byte {:#04x} is not UTF-8: {cause}", self.raw[valid]));
        }
        self.text.extend_from_slice(&self.raw[..valid]);
        valid
    }

    fn decode_utf16(&mut self, big_endian: bool) -> usize {
        let pairs = self.raw.as_chunks::<2>().0;
        let unit = if big_endian { u16::from_be_bytes } else { u16::from_le_bytes };
        let mut used = 0;
        for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
            let Ok(character) = decoded else {
                // The last unit's other half may be in the next read.
                if used + 1 < pairs.len() {
                    self.fault = Some("the UTF-16 text has half a character; save the file again as UTF-8".to_owned());
                }
                break;
            };
            used += character.len_utf16();
            self.text.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
        }
        2 * used
    }
}

impl BufRead for TextReader<'_> {
    #[inline]
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.delivered == self.text.len() {
            if let Some(fault) = &self.fault {
                return Err(invalid(format!("line {}: {fault}", self.lines.line())));
            }
            if !self.refill()? {
                break;
            }
        }
        Ok(&self.text[self.delivered..])
    }

    #[inline]
    fn consume(&mut self, len: usize) {
        self.delivered += len;
    }
}

impl Read for TextReader<'_> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(buf)?;
        self.consume(len);
        Ok(len)
    }
}

/// A whole file as text, if neither has more than `limit` bytes. The caller adds the file's name to an error.
pub fn read_to_string(path: &Path, limit: u64) -> io::Result<String> {
    let file = File::open(path)?;
    if file.metadata()?.len() > limit {
        return Err(invalid(too_large(limit)));
    }
    io::read_to_string(TextReader::new(file)?.limit(limit))
}

/// The cause to give for a file over a limit.
pub fn too_large(limit: u64) -> String {
    format!("the file is larger than the limit of {}", Size(limit))
}

fn invalid(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Splits every character across reads.
    struct Trickle<'a>(&'a [u8]);

    impl Read for Trickle<'_> {
        fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
            self.0.read(&mut buf[..1])
        }
    }

    #[test]
    fn every_encoding_gives_the_same_text_one_byte_at_a_time() {
        let text = "key é\r\n€ 𝄞\n";
        for marked in [text.to_owned(), format!("\u{feff}{text}")] {
            let little: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [marked.as_bytes(), &little, &big] {
                assert_eq!(io::read_to_string(TextReader::new(Trickle(bytes)).unwrap()).unwrap(), text);
            }
        }
    }

    #[test]
    fn text_before_a_fault_is_delivered_and_the_line_is_named() {
        let mut text = Vec::new();
        let error = TextReader::new(&b"a\r\nb\rc\ncaf\xe9 au lait"[..]).unwrap().read_to_end(&mut text).unwrap_err();
        assert_eq!(text, b"a\r\nb\rc\ncaf");
        assert!(error.to_string().starts_with("line 4: byte 0xe9 is not UTF-8"), "{error}");
    }

    #[test]
    fn endless_input_stops_at_the_limit() {
        let error = io::read_to_string(TextReader::new(io::repeat(b' ')).unwrap().limit(1 << 20)).unwrap_err();
        assert!(error.to_string().contains("larger than the limit of 1 MiB"), "{error}");
    }
}
