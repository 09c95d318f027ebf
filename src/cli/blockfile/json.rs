//! Blocks as JSON objects, one after another or in an array. The shape is fixed, so nothing here recurses.

use super::input::Input;
use super::json_lexer::Lexer;
use super::{Entry, bad, decode, decode_key, decode_value};
use crate::cli::Result;
use crate::{Block, Height, MAX_KEY_LEN, MAX_METADATA_LEN, MAX_VALUE_LEN};
use colestore_text::{Quoted, parse_u64};

const BLOCK: &str = r#"a block such as {"height": 1, "writes": {"key": "value"}}"#;
const MAX_NAME_LEN: usize = 64;

pub(super) struct JsonBlocks<'a> {
    lexer: Lexer<'a>,
    in_array: bool,
    key: Vec<u8>,
    value: Vec<u8>,
}

impl<'a> JsonBlocks<'a> {
    pub(super) fn new(input: Input<'a>) -> Self {
        Self { lexer: Lexer::new(input), in_array: false, key: Vec::new(), value: Vec::new() }
    }

    pub(super) fn next(&mut self) -> Result<Option<Entry>> {
        if !self.find_block()? {
            return Ok(None);
        }
        let line = self.lexer.line();
        match self.block() {
            Ok(block) => Ok(Some(Entry { block, line })),
            // A line that is cut short is only noticed on the next.
            Err(mut failure) if self.lexer.line() != line => {
                failure.message += &format!(" (in the block that starts on line {line})");
                Err(failure)
            }
            Err(failure) => Err(failure),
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

    fn block(&mut self) -> Result<Block> {
        let (mut height, mut block, mut metadata) = (None, None, None);
        self.object(BLOCK, |this| {
            let name = this.lexer.string("field name", MAX_NAME_LEN)?.to_owned();
            this.lexer.expect(b':', "':' after a field name")?;
            let repeated = match name.trim().to_ascii_lowercase().as_str() {
                "height" => height.replace(this.height()?).is_some(),
                "writes" => block.replace(this.writes(height.unwrap_or(0))?).is_some(),
                "metadata" => metadata.replace(this.metadata()?).is_some(),
                _ => {
                    let known = "a block has \"height\", \"writes\" and optionally \"metadata\"";
                    return Err(this.lexer.error(format_args!("unknown field {}; {known}", Quoted(&name))));
                }
            };
            if repeated {
                return Err(this.lexer.error(format_args!("the field {} is given twice", Quoted(&name))));
            }
            Ok(())
        })?;
        let line = self.lexer.line();
        let height = height.ok_or_else(|| bad(line, "the block has no \"height\""))?;
        let block = block.ok_or_else(|| bad(line, "the block has no \"writes\"; an empty one has \"writes\": {}"))?;
        let mut block = at_height(block, height);
        block.set_metadata(metadata.unwrap_or_default());
        block.validate().map_err(|error| bad(line, error))?;
        Ok(block)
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
        let mut bytes = Vec::new();
        let text = self.lexer.string("metadata", MAX_METADATA_LEN)?;
        decode("metadata", text, &mut bytes).map_err(|cause| self.lexer.error(cause))?;
        Ok(bytes)
    }

    fn writes(&mut self, height: Height) -> Result<Block> {
        let mut block = Block::new(height);
        self.object(r#"the writes as an object, such as {"key": "value"}"#, |this| {
            let key = this.lexer.string("key", MAX_KEY_LEN)?;
            decode_key(key, &mut this.key).map_err(|cause| this.lexer.error(cause))?;
            this.lexer.expect(b':', "':' after a key")?;
            let is_put = this.value()?;
            block.write(&this.key, is_put.then_some(&this.value));
            block.validate().map_err(|error| this.lexer.error(error))
        })?;
        Ok(block)
    }

    /// Reads into `self.value`. `false` for a delete.
    fn value(&mut self) -> Result<bool> {
        if self.lexer.peek()? == Some(b'"') {
            let text = self.lexer.string("value", MAX_VALUE_LEN)?;
            return decode_value(text, &mut self.value).map(|()| true).map_err(|cause| self.lexer.error(cause));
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
