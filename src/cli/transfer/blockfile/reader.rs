//! Tells JSON from CSV by a file's first character, and reads either through one interface.

use std::io::Read;

use colestore_text::Input;

use super::csv::CsvBlocks;
use super::encoding::{Decoder, Encoding};
use super::json::JsonBlocks;
use super::{Entry, Result};

/// How a block file's keys and values are read.
#[derive(clap::Args, Clone, Copy, Default)]
pub(in crate::cli) struct ReadOptions {
    /// How keys, values and metadata are spelled
    #[arg(long, value_enum, default_value_t)]
    encoding: Encoding,

    /// Accept, as they stand, CSV cells that look reformatted by a spreadsheet, such as 1,000 or 1.2E+18
    #[arg(long)]
    literal: bool,
}

/// The blocks of one file.
pub(in crate::cli) struct BlockFile<'a>(Format<'a>);

enum Format<'a> {
    Json(JsonBlocks<'a>),
    Csv(CsvBlocks<'a>),
}

impl<'a> BlockFile<'a> {
    pub(in crate::cli) fn new(source: impl Read + Send + 'a, options: ReadOptions) -> Result<Self> {
        let mut input = Input::new(source)?;
        let decoder = Decoder::new(options.encoding);
        Ok(Self(match input.first_visible()? {
            None | Some(b'{' | b'[') => Format::Json(JsonBlocks::new(input, decoder)),
            Some(_) => Format::Csv(CsvBlocks::new(input, decoder, options.literal)?),
        }))
    }

    /// The next block, or `None` at the end. Do not call it again after an error.
    pub(in crate::cli) fn next(&mut self) -> Result<Option<Entry>> {
        match &mut self.0 {
            Format::Json(blocks) => blocks.next(),
            Format::Csv(blocks) => blocks.next(),
        }
    }

    /// Signs, in what was read so far, that the blocks are not the ones that the file's author meant.
    pub(in crate::cli) fn warnings(&self) -> Vec<String> {
        match &self.0 {
            Format::Json(blocks) => blocks.decoder.warning().into_iter().collect(),
            Format::Csv(blocks) => blocks.decoder.warning().into_iter().chain(blocks.cut_off_warning()).collect(),
        }
    }
}

/// Fails if `source` is CSV whose rows are not in order of height. Any other fault is left for the import to find.
///
/// Such a file has rows of a block after rows of a later one, so reading it in one pass would hand out incomplete
/// blocks. `is_whole` is false if `source` is only the start of the file.
pub(in crate::cli) fn check_order(source: impl Read + Send, is_whole: bool) -> Result<()> {
    match BlockFile::new(source, ReadOptions::default()) {
        Ok(BlockFile(Format::Csv(blocks))) => blocks.check_order(is_whole),
        _ => Ok(()),
    }
}

/// Reads `bytes` as a block file, and panics if a reader breaks its promises. For fuzzing; not part of the stable API.
pub fn fuzz_block_file(bytes: &[u8]) {
    let _ = check_order(bytes, true);
    let declared = [Encoding::Hex, Encoding::Base64, Encoding::Text][bytes.len() % 3];
    for encoding in [Encoding::Auto, declared] {
        let outcome = BlockFile::new(bytes, ReadOptions { encoding, literal: false }).and_then(|mut file| {
            while let Some(entry) = file.next()? {
                entry.block.validate().expect("a reader hands out only valid blocks");
            }
            Ok(())
        });
        if let Err(error) = outcome {
            assert!(!error.0.contains(char::is_control), "unescaped input in {:?}", error.0);
        }
    }
}
