//! `cargo fuzz run -s none frames`: no bytes make the decoding panic, and whatever it accepts survives a round trip.

#![no_main]

use fdadmm::confidential::Task;
use fdadmm::mpc::Cast;
use fdadmm::net::wire::{Body, CHUNK, Frame, pack_vectors, unpack, unpack_vectors, unpack_words};
use fdadmm::newton::{Order, Reply};
use prost::Message;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(frame) = Frame::parse(bytes.to_vec().into()) {
        assert!(Frame::parse(frame.encode_to_vec().into()).as_ref() == Ok(&frame));
        if let Some(Body::Chunk(chunk)) = frame.body {
            assert!(unpack(&chunk.data).count() <= CHUNK / 8);
        }
    }
    let words: Vec<u64> = unpack_words(bytes).collect();
    let cast = Cast { parties: words.len().saturating_sub(4).max(2), holder: 1 };
    if let Some(task) = Task::read(&words, cast) {
        assert!(task.words(cast) == words);
    }
    if let Ok((vectors, flag)) = unpack_vectors(bytes) {
        assert!(unpack_vectors(&pack_vectors(&vectors, flag).unwrap()) == Ok((vectors.clone(), flag)));
        Reply::read(vectors.clone(), 2, |_| 3);
        if let Some(order) = Order::read(vectors, 3) {
            assert!(pack_vectors(&order.vectors(), flag).is_some());
        }
    }
});
