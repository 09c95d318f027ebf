//! Removes gzip or zstd compression, and refuses by name the binary formats that people mistake for text.

use std::io::{self, Cursor, Read};

pub(super) type Source<'a> = Box<dyn Read + Send + 'a>;

/// Enough of a file to recognise each format.
const HEAD_LEN: u64 = 16;

/// What a file that starts like this is, and the remedy, if it is a format that we know and do not read.
fn unsupported_format(head: &[u8]) -> Option<&'static str> {
    const BY_MAGIC: [(&[u8], &str); 12] = [
        (b"PK\x03\x04", "a zip archive or a workbook; unpack it, or save the sheet as CSV UTF-8"),
        (b"\xd0\xcf\x11\xe0", "an old Excel workbook; save the sheet as CSV UTF-8"),
        (b"\xfd7zXZ\0", "compressed with xz; decompress it, or use gzip or zstd"),
        (b"\x04\x22\x4d\x18", "compressed with lz4; decompress it, or use gzip or zstd"),
        (b"\xff\x06\0\0sNaPpY", "compressed with Snappy; decompress it, or use gzip or zstd"),
        (b"7z\xbc\xaf", "a 7-Zip archive; unpack it"),
        (b"PAR1\x15", "in the binary Parquet format; export the table as CSV"),
        (b"ARROW1\0\0", "in the binary Arrow format; export the table as CSV"),
        (b"Obj\x01", "in the binary Avro format; export the table as CSV"),
        (b"SQLite format 3\0", "an SQLite database; export the table as CSV"),
        (b"e2\0\0\0\0\0\0", "a binary era archive of Ethereum blocks, which hold transactions and not state"),
        (b"CSSN", "a snapshot file; read it with `colestore snapshot restore`"),
    ];
    match head {
        [b'B', b'Z', b'h', b'1'..=b'9', rest @ ..] if rest.starts_with(b"1AY&SY") => {
            Some("compressed with bzip2; decompress it, or use gzip or zstd")
        }
        // A long RLP list whose first item is a long list too, as a block's header is. UTF-8 has none of these bytes.
        [0xf9, _, _, 0xf9, ..] | [0xfa, _, _, _, 0xf9, ..] | [0xfb, _, _, _, _, 0xf9, ..] => {
            Some("binary RLP, such as the blocks of `geth export`, which hold transactions and not state")
        }
        // Four letters could start a title, but a snapshot file's version follows them.
        [b'C', b'S', b'S', b'N', version, ..] if *version >= b'\t' => None,
        _ => BY_MAGIC.iter().find(|(magic, _)| head.starts_with(magic)).map(|(_, what)| *what),
    }
}

/// The first `len` bytes, or all if there are fewer, and the whole input again.
pub(super) fn peek(mut input: Source<'_>, len: u64) -> io::Result<(Vec<u8>, Source<'_>)> {
    let mut head = Vec::new();
    input.by_ref().take(len).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(input))))
}

/// Removes one layer of gzip or zstd, if there is one.
pub(super) fn decompress(input: Source<'_>) -> io::Result<Source<'_>> {
    let (head, input) = peek_supported(input)?;
    let decoder: Source<'_> = match head[..] {
        [0x1f, 0x8b, ..] => Box::new(Decoder { format: "gzip", decoder: flate2::read::MultiGzDecoder::new(input) }),
        // The second pattern is a skippable frame, which parallel compressors put first.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            Box::new(Decoder { format: "zstd", decoder: zstd::Decoder::new(input)? })
        }
        _ => return Ok(input),
    };
    Ok(peek_supported(decoder)?.1)
}

fn peek_supported(input: Source<'_>) -> io::Result<(Vec<u8>, Source<'_>)> {
    let (head, input) = peek(input, HEAD_LEN)?;
    match unsupported_format(&head) {
        Some(what) => Err(io::Error::new(io::ErrorKind::InvalidData, format!("the file is {what}"))),
        None => Ok((head, input)),
    }
}

/// A decoder whose errors name its format.
struct Decoder<R> {
    format: &'static str,
    decoder: R,
}

impl<R: Read> Read for Decoder<R> {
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
