//! Pads a stream's small HTTP/2 frames, so that a client that pauses does not drop the connection.
//!
//! The `h2` crate, which Rust's gRPC clients use, limits how many unread frames of under 256 bytes it holds. Past that
//! limit it closes the connection with `too_many_data_frames`, long before flow control would have stopped the server.
//! Messages that are ready together share a frame, but those of a live subscription come one by one, and the server
//! cannot see that the client is not reading them.
//!
//! HTTP/2's own padding does not count towards the 256 bytes. So the padding is a protobuf field whose number no
//! message uses, and which every decoder therefore skips.

use bytes::{BufMut, Bytes};

/// gRPC puts a flag and a 32-bit length before each message.
pub(super) const PREFIX_LEN: usize = 5;

const MIN_FRAME_BYTES: usize = 256;

/// Field 2047 with a length (two bytes), and the length 247 (two bytes).
const FIELD_HEADER: [u8; 4] = [0xfa, 0x7f, 0xf7, 0x01];
const FIELD_LEN: usize = MIN_FRAME_BYTES - PREFIX_LEN;

/// `frame` holds whole, uncompressed messages. If it is small, its first message gets the padding.
pub(super) fn pad(frame: Bytes) -> Bytes {
    match frame.split_first_chunk::<PREFIX_LEN>() {
        Some((&[0, a, b, c, d], rest)) if frame.len() < MIN_FRAME_BYTES => {
            let length = u32::from_be_bytes([a, b, c, d]);
            debug_assert!(length as usize <= rest.len(), "a frame holds whole messages");
            let mut padded = Vec::with_capacity(frame.len() + FIELD_LEN);
            padded.put_u8(0);
            padded.put_u32(length + FIELD_LEN as u32);
            padded.put_slice(&FIELD_HEADER);
            padded.put_bytes(0, FIELD_LEN - FIELD_HEADER.len());
            padded.put_slice(rest);
            padded.into()
        }
        _ => frame,
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;
    use crate::wire::pb;

    #[test]
    fn a_padded_frame_is_large_enough_and_decodes_as_before() {
        for len in 0..300 {
            let message = pb::Pair { key: vec![7; len].into(), value: Bytes::new() };
            let encoded = message.encode_to_vec();
            let frame = pad([&[0], &(encoded.len() as u32).to_be_bytes()[..], &encoded].concat().into());
            assert!(frame.len() >= MIN_FRAME_BYTES);
            assert_eq!(frame[1..PREFIX_LEN], ((frame.len() - PREFIX_LEN) as u32).to_be_bytes());
            assert_eq!(pb::Pair::decode(&frame[PREFIX_LEN..]).unwrap(), message);
        }
    }
}
