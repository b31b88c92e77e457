//! What travels: Protocol Buffers messages on the gRPC stream `fdadmm.Link/Talk`.

use std::collections::BTreeMap;

use bytes::Bytes;
use prost::Message;

use crate::linalg::vectorized;

pub const VERSION: u32 = 1;
/// Longer messages are cut into chunks of this many bytes.
pub const CHUNK: usize = 1 << 16;
/// A greeting among many parties is the longest frame.
pub const LARGEST_FRAME: usize = 1 << 18;
pub const LONGEST_TEXT: usize = 4000;

/// One without a body is a heartbeat.
#[derive(Clone, PartialEq, Message)]
pub struct Frame {
    #[prost(uint32, tag = "1")]
    pub version: u32,
    /// The chunks that have reached the sender of this frame, and those of them that it has used.
    #[prost(uint64, tag = "2")]
    pub received: u64,
    #[prost(uint64, tag = "3")]
    pub consumed: u64,
    #[prost(oneof = "Body", tags = "4, 5, 6")]
    pub body: Option<Body>,
}

/// The one field that every version of the protocol keeps.
#[derive(Clone, PartialEq, Message)]
struct Envelope {
    #[prost(uint32, tag = "1")]
    version: u32,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Body {
    #[prost(message, tag = "4")]
    Hello(Hello),
    #[prost(message, tag = "5")]
    Chunk(Chunk),
    #[prost(message, tag = "6")]
    Fault(Fault),
}

/// The first frame of a connection, in each direction.
#[derive(Clone, PartialEq, Message)]
pub struct Hello {
    /// Drawn anew for each run of a party, and never 0.
    #[prost(fixed64, tag = "1")]
    pub run: u64,
    /// The run of the receiver that the sender has met before, or 0.
    #[prost(fixed64, tag = "2")]
    pub partner: u64,
    /// The most milliseconds that the sender wants between frames.
    #[prost(uint32, tag = "3")]
    pub pulse: u32,
    /// Whatever the parties must agree on.
    #[prost(btree_map = "string, string", tag = "4")]
    pub terms: BTreeMap<String, String>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Chunk {
    /// Counted from 0 over all connections of a link.
    #[prost(uint64, tag = "1")]
    pub sequence: u64,
    #[prost(enumeration = "Topic", tag = "2")]
    pub topic: i32,
    /// The bytes of this message that follow in later chunks.
    #[prost(uint64, tag = "3")]
    pub remaining: u64,
    #[prost(bytes = "bytes", tag = "4")]
    pub data: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
#[repr(i32)]
pub enum Topic {
    /// The sender needs nothing more and will send nothing more.
    Goodbye = 0,
    Multiplier = 1,
    Report = 2,
    Sum = 3,
    Points = 4,
    Tags = 5,
    Matches = 6,
    Order = 7,
    Reply = 8,
    Keys = 9,
    Scores = 10,
    Seed = 11,
    Task = 12,
    Masked = 13,
    Dealt = 14,
    Aggregate = 15,
    Coefficients = 16,
    Shuffle = 17,
}

/// Why the run is over.
#[derive(Clone, PartialEq, Message)]
pub struct Fault {
    /// The party that noticed.
    #[prost(string, tag = "1")]
    pub origin: String,
    #[prost(string, tag = "2")]
    pub reason: String,
    /// The parties' settings differ, which those that have yet to start should hear as well.
    #[prost(bool, tag = "3")]
    pub mismatch: bool,
}

/// What a party has done wrong, worded to follow its name.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Violation {
    #[error("speaks version {0} of the protocol, and its neighbour version {VERSION}: install the same fdadmm")]
    Version(u32),
    #[error("sent a malformed message ({0})")]
    Malformed(&'static str),
    #[error("sent an oversized message, beyond the limit of {0} bytes")]
    Oversized(usize),
    #[error("sent a non-finite number (NaN or infinity)")]
    NonFinite,
    #[error("sent a message of {found} bytes where {expected} were due")]
    Length { found: u64, expected: usize },
    #[error("sent a message of the kind {found:?} where {expected:?} was due")]
    Unexpected { found: Topic, expected: Topic },
    #[error("offers more than the {0} ids that max_ids allows")]
    TooManyIds(usize),
    #[error("left before the work was done")]
    Left,
}

impl Frame {
    /// Decodes bytes that nothing is known about.
    pub fn parse(bytes: Bytes) -> Result<Self, Violation> {
        if bytes.len() > LARGEST_FRAME {
            return Err(Violation::Oversized(LARGEST_FRAME));
        }
        let unreadable = |_| Violation::Malformed("it cannot be decoded");
        match Envelope::decode(bytes.clone()).map_err(unreadable)?.version {
            VERSION => {}
            0 => return Err(Violation::Malformed("it has no protocol version")),
            other => return Err(Violation::Version(other)),
        }
        let frame = Self::decode(bytes).map_err(unreadable)?;
        frame.flaw().map_or(Ok(frame), |flaw| Err(Violation::Malformed(flaw)))
    }

    fn flaw(&self) -> Option<&'static str> {
        Some(match &self.body {
            _ if self.consumed > self.received => "it has used more chunks than it received",
            Some(Body::Hello(hello)) if hello.run == 0 => "its greeting names no run",
            Some(Body::Chunk(chunk)) if Topic::try_from(chunk.topic).is_err() => "its kind is unknown",
            Some(Body::Chunk(chunk)) if chunk.data.len() > CHUNK => "a chunk is too long",
            Some(Body::Chunk(chunk)) if chunk.remaining > 0 && chunk.data.len() < CHUNK => "a chunk is too short",
            Some(Body::Fault(fault)) if fault.origin.len().max(fault.reason.len()) > LONGEST_TEXT => {
                "a text is too long"
            }
            _ => return None,
        })
    }
}

/// Numbers travel as little-endian doubles.
pub fn pack(values: &[f64]) -> Bytes {
    if cfg!(target_endian = "little") {
        Bytes::copy_from_slice(bytemuck::cast_slice(values))
    } else {
        values.iter().flat_map(|value| value.to_le_bytes()).collect()
    }
}

#[inline(always)]
pub fn unpack(bytes: &[u8]) -> impl Iterator<Item = f64> {
    bytes.as_chunks().0.iter().map(|&word| f64::from_le_bytes(word))
}

pub fn unpack_words(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word))
}

fn is_finite(values: &[f64]) -> bool {
    vectorized(
        #[inline(always)]
        || values.iter().fold(true, |finite, value| finite & value.is_finite()),
    )
}

/// A flag, and then each vector after its length. `None` if a number is not finite.
pub fn pack_vectors(vectors: &[impl AsRef<[f64]>], flag: bool) -> Option<Bytes> {
    let mut words = Vec::with_capacity(1 + vectors.iter().map(|vector| 1 + vector.as_ref().len()).sum::<usize>());
    words.push(f64::from(flag).to_le_bytes());
    for vector in vectors.iter().map(AsRef::as_ref) {
        words.push((vector.len() as f64).to_le_bytes());
        words.extend(is_finite(vector).then_some(vector)?.iter().map(|value| value.to_le_bytes()));
    }
    Some(words.into_flattened().into())
}

pub fn unpack_vectors(bytes: &[u8]) -> Result<(Vec<Vec<f64>>, bool), Violation> {
    const MOST_VECTORS: usize = 20;
    let ([flag, words @ ..], []) = bytes.as_chunks() else {
        return Err(Violation::Malformed("it ends within a number"));
    };
    let (mut words, mut vectors) = (words, Vec::new());
    while let Some(&length) = words.split_off_first() {
        let vector = words.split_off(..f64::from_le_bytes(length) as usize).filter(|_| vectors.len() < MOST_VECTORS);
        let vector: Vec<f64> =
            unpack(vector.ok_or(Violation::Malformed("its vectors do not fit it"))?.as_flattened()).collect();
        vectors.push(is_finite(&vector).then_some(vector).ok_or(Violation::NonFinite)?);
    }
    Ok((vectors, f64::from_le_bytes(*flag) == 1.0))
}
