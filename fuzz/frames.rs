//! `cargo fuzz run -s none frames`: no bytes make the decoding panic, and whatever it accepts survives a round trip.

#![no_main]

use fdadmm::net::wire::{Body, CHUNK, Frame, pack_vectors, unpack, unpack_vectors};
use fdadmm::newton::{Order, Reply};
use prost::Message;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(frame) = Frame::parse(bytes.to_vec().into()) {
        assert!(Frame::parse(frame.encode_to_vec().into()).as_ref() == Ok(&frame));
        if let Some(Body::Chunk(chunk)) = frame.body {
            assert!(unpack(&chunk.data).count() <= CHUNK / 8);
        }
    }
    if let Ok((vectors, flag)) = unpack_vectors(bytes) {
        assert!(unpack_vectors(&pack_vectors(&vectors, flag).unwrap()) == Ok((vectors.clone(), flag)));
        Reply::read(vectors.clone(), 2, 3);
        if let Some(order) = Order::read(vectors, 3) {
            assert!(pack_vectors(&order.vectors(), flag).is_some());
        }
    }
});
