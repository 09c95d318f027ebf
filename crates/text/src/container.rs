//! Recognises and removes compression.

use std::io::{self, Cursor, Read};

pub(super) type Source<'a> = Box<dyn Read + Send + 'a>;

/// Formats that we know by sight and do not read.
const FOREIGN: [(&[u8], &str); 6] = [
    (b"PK\x03\x04", "a zip archive or a workbook; unpack it, or save the sheet as CSV UTF-8"),
    (b"\xd0\xcf\x11\xe0", "an old Excel workbook; save the sheet as CSV UTF-8"),
    (b"\xfd7zXZ\0", "compressed with xz; decompress it, or use gzip or zstd"),
    (b"BZh91AY&SY", "compressed with bzip2; decompress it, or use gzip or zstd"),
    (b"\x04\x22\x4d\x18", "compressed with lz4; decompress it, or use gzip or zstd"),
    (b"7z\xbc\xaf", "a 7-Zip archive; unpack it"),
];

/// The first `len` bytes, or all if there are fewer, and the whole input again.
pub(super) fn peek(mut input: Source<'_>, len: u64) -> io::Result<(Vec<u8>, Source<'_>)> {
    let mut head = Vec::new();
    input.by_ref().take(len).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(input))))
}

/// Removes one layer of gzip or zstd, if there is one.
pub(super) fn decompress(input: Source<'_>) -> io::Result<Source<'_>> {
    let (head, input) = peek(input, 10)?;
    if let Some((_, what)) = FOREIGN.iter().find(|(magic, _)| head.starts_with(magic)) {
        return Err(io::Error::new(io::ErrorKind::InvalidData, format!("the file is {what}")));
    }
    Ok(match head[..] {
        [0x1f, 0x8b, ..] => Box::new(Named { format: "gzip", decoder: flate2::read::MultiGzDecoder::new(input) }),
        // The second pattern is a skippable frame, which parallel compressors put first.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            Box::new(Named { format: "zstd", decoder: zstd::Decoder::new(input)? })
        }
        _ => input,
    })
}

/// Says which format a decoder's complaint is about.
struct Named<R> {
    format: &'static str,
    decoder: R,
}

impl<R: Read> Read for Named<R> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        self.decoder.read(buf).map_err(|error| match error.raw_os_error() {
            Some(_) => error,
            None => {
                // The checksum comes last, so damage may have passed for text before it was noticed.
                let remedy = "what was read from it may be wrong too, so start again with a good copy";
                let cause = format!("the {} data is damaged or cut short ({error}); {remedy}", self.format);
                io::Error::new(io::ErrorKind::InvalidData, cause)
            }
        })
    }
}
