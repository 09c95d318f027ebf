//! Writes a reply's JSON, and stops as soon as it is too large.

use std::io::{self, Write};

use serde::Serialize;
use serde_json::value::RawValue;

use super::error::{Error, MAX_REPLY_BYTES, Result};

pub type Json = Box<RawValue>;

struct Reply(Vec<u8>);

impl Write for Reply {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.len() + bytes.len() > MAX_REPLY_BYTES {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Reply {
    fn push(&mut self, value: &impl Serialize) -> Result<()> {
        serde_json::to_writer(self, value).map_err(|error| if error.is_io() { Error::too_big() } else { error.into() })
    }

    fn finish(self) -> Result<Json> {
        Ok(RawValue::from_string(String::from_utf8(self.0)?)?)
    }
}

pub fn json(value: impl Serialize) -> Result<Json> {
    let mut reply = Reply(Vec::new());
    reply.push(&value)?;
    reply.finish()
}

/// An array whose items are made one at a time, since together they could take far more memory than a reply may.
pub fn list<T: Serialize>(items: impl Iterator<Item = anyhow::Result<T>>) -> Result<Json> {
    let mut reply = Reply(b"[".to_vec());
    for (position, item) in items.enumerate() {
        reply.0.extend((position > 0).then_some(b','));
        reply.push(&item?)?;
    }
    reply.0.push(b']');
    reply.finish()
}
