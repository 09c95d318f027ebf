//! How hashes and consensus parameters are written in JSON.

/// A hash is `0x` and 64 hex digits.
pub(super) mod hash {
    use colestore_engine::Digest;
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub(in crate::layout) fn serialize<S: Serializer>(hash: &Digest, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(hash)
    }

    pub(in crate::layout) fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Digest, D::Error> {
        String::deserialize(input)?.parse().map_err(|_| D::Error::custom("a hash is malformed"))
    }
}

/// Parameters are the preset's name, a space, and in hex the bytes that the digest covers.
pub(super) mod params {
    use colestore_engine::Params;
    use colestore_proof::internal::{Reader, decode_params, encode_params};
    use colestore_text::{Hex, decode_hex};
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub(in crate::layout) fn serialize<S: Serializer>(params: &Params, out: S) -> Result<S::Ok, S::Error> {
        let mut bytes = Vec::new();
        encode_params(params, &mut bytes);
        out.collect_str(&format_args!("{} {}", params.preset(), Hex(&bytes)))
    }

    pub(in crate::layout) fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Params, D::Error> {
        parse(&String::deserialize(input)?).ok_or_else(|| D::Error::custom("the parameters are malformed"))
    }

    fn parse(text: &str) -> Option<Params> {
        let (preset, digits) = text.split_once(" 0x")?;
        let bytes = decode_hex(digits).ok()?;
        let mut reader = Reader(&bytes);
        decode_params(&mut reader, preset.parse().ok()?).filter(|_| reader.0.is_empty())
    }
}
