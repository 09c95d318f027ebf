//! Blocks as JSON objects, one after another or in an array. The shape is fixed, so nothing here recurses.

use colestore_text::{Input, InputError, Lexer, Quoted, parse_u64};

use super::encoding::Decoder;
use super::{Entry, Result};
use crate::{Block, Digest, Height, MAX_KEY_LEN, MAX_METADATA_LEN, MAX_VALUE_LEN};

const BLOCK: &str = r#"a block such as {"height": 1, "writes": {"key": "value"}}"#;
const MAX_NAME_LEN: usize = 64;

pub(super) struct JsonBlocks<'a> {
    lexer: Lexer<'a>,
    in_array: bool,
    pub(super) decoder: Decoder,
}

impl<'a> JsonBlocks<'a> {
    pub(super) fn new(input: Input<'a>, decoder: Decoder) -> Self {
        Self { lexer: Lexer::new(input), in_array: false, decoder }
    }

    pub(super) fn next(&mut self) -> Result<Option<Entry>> {
        if !self.find_block()? {
            return Ok(None);
        }
        let line = self.lexer.line();
        match self.block() {
            Ok((block, digest)) => Ok(Some(Entry { block, digest, line })),
            // A line that is cut short is only noticed on the next.
            Err(error) if self.lexer.line() != line => {
                Err(InputError(format!("{error} (in the block that starts on line {line})")))
            }
            Err(error) => Err(error),
        }
    }

    /// Moves to the start of a block, if there is another.
    fn find_block(&mut self) -> Result<bool> {
        if self.in_array && !self.lexer.eat(b']')? {
            self.lexer.expect(b',', "',' or ']' after a block")?;
        } else {
            self.in_array = false;
            while !self.in_array && self.lexer.eat(b'[')? {
                self.in_array = !self.lexer.eat(b']')?;
            }
        }
        Ok(self.lexer.peek()?.is_some() || self.in_array)
    }

    fn block(&mut self) -> Result<(Block, Option<Digest>)> {
        let mut height = None;
        let mut block = None;
        let mut metadata = None;
        let mut digest = None;
        self.object(BLOCK, |this| {
            let name = this.lexer.string("field name", MAX_NAME_LEN)?.to_owned();
            this.lexer.expect(b':', "':' after a field name")?;
            let repeated = match name.trim().to_ascii_lowercase().as_str() {
                "height" => height.replace(this.height()?).is_some(),
                "writes" => block.replace(this.writes(height.unwrap_or(0))?).is_some(),
                "metadata" => metadata.replace(this.metadata()?).is_some(),
                "digest" => digest.replace(this.digest()?).is_some(),
                _ => {
                    let known = "a block has \"height\", \"writes\" and optionally \"metadata\" and \"digest\"";
                    return Err(this.lexer.error(format_args!("unknown field {}; {known}", Quoted(&name))));
                }
            };
            if repeated {
                return Err(this.lexer.error(format_args!("the field {} is given twice", Quoted(&name))));
            }
            Ok(())
        })?;
        let line = self.lexer.line();
        let height = height.ok_or_else(|| InputError::at_line(line, "the block has no \"height\""))?;
        let block = block
            .ok_or_else(|| InputError::at_line(line, "the block has no \"writes\"; an empty one has \"writes\": {}"))?;
        let mut block = at_height(block, height);
        block.set_metadata(metadata.unwrap_or_default());
        block.validate().map_err(|error| InputError::at_line(line, error))?;
        Ok((block, digest))
    }

    fn object(&mut self, expected: &str, mut member: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        self.lexer.expect(b'{', expected)?;
        if self.lexer.eat(b'}')? {
            return Ok(());
        }
        loop {
            member(self)?;
            if !self.lexer.eat(b',')? {
                return self.lexer.expect(b'}', "',' or '}'");
            }
        }
    }

    fn height(&mut self) -> Result<Height> {
        let text = match self.lexer.peek()? {
            Some(b'"') => self.lexer.string("height", MAX_NAME_LEN)?,
            _ => self.lexer.word("a height")?,
        };
        parse_u64(text).map_err(|cause| self.lexer.error(format_args!("the height {cause}")))
    }

    fn metadata(&mut self) -> Result<Vec<u8>> {
        let text = self.lexer.string("metadata", MAX_METADATA_LEN)?;
        self.decoder.decode_metadata(text).map_err(|cause| self.lexer.error(cause))
    }

    /// A digest is in hex, whatever the encoding of the file's keys and values.
    fn digest(&mut self) -> Result<Digest> {
        let text = self.lexer.string("digest", MAX_NAME_LEN)?;
        text.trim().parse().map_err(|cause| self.lexer.error(cause))
    }

    fn writes(&mut self, height: Height) -> Result<Block> {
        let mut block = Block::new(height);
        self.object(r#"the writes as an object, such as {"key": "value"}"#, |this| {
            let key = this.lexer.string("key", MAX_KEY_LEN)?;
            this.decoder.decode_key(key).map_err(|cause| this.lexer.error(cause))?;
            this.lexer.expect(b':', "':' after a key")?;
            let is_put = this.value()?;
            block.write(&this.decoder.key, is_put.then_some(&this.decoder.value));
            block.validate().map_err(|error| this.lexer.error(error))
        })?;
        Ok(block)
    }

    /// Reads a value into the decoder. Returns `false` for a delete.
    fn value(&mut self) -> Result<bool> {
        if self.lexer.peek()? == Some(b'"') {
            let text = self.lexer.string("value", MAX_VALUE_LEN)?;
            return self.decoder.decode_value(text).map(|()| true).map_err(|cause| self.lexer.error(cause));
        }
        let cause = match self.lexer.word("a value in double quotes, or null")? {
            "null" => return Ok(false),
            word => {
                format!("the value {word} has no quotes, so its bytes are unclear; write it as text or hex in quotes")
            }
        };
        Err(self.lexer.error(cause))
    }
}

/// Copies the block if its height came after its writes.
fn at_height(block: Block, height: Height) -> Block {
    if block.height() == height {
        return block;
    }
    let mut moved = Block::new(height);
    for (key, value) in block.writes() {
        moved.write(key, value);
    }
    moved
}
