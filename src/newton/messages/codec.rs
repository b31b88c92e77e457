//! Orders and replies as lists of vectors, which a runtime can put on a wire. Nothing that is read is trusted.

use std::borrow::Cow;
use std::sync::Arc;

use super::{Direction, IMAGES, Joining, MOST_DIRECTIONS, MOST_TEAMS, Order, Reply, Slopes, Tuning, Verdict};
use crate::block::RowValues;
use crate::progress::{Record, Status};

const BEGIN: f64 = 0.0;
const SLOPES: f64 = 1.0;
const DIRECTION: f64 = 2.0;
const STATUSES: [Option<Status>; 7] = [
    None,
    Some(Status::Converged),
    Some(Status::OutOfRounds),
    Some(Status::Diverged),
    Some(Status::Infeasible),
    Some(Status::Unbounded),
    Some(Status::Stalled),
];

type Vectors<'v> = Vec<Cow<'v, [f64]>>;

fn write_rows(given: &RowValues) -> [Cow<'_, [f64]>; 2] {
    [given.rows.iter().flatten().map(|&m| f64::from(m)).collect(), given.values.as_slice().into()]
}

fn read_rows(rows: Vec<f64>, values: Vec<f64>, count: usize) -> Option<RowValues> {
    if rows.is_empty() && values.len() == count {
        return Some(RowValues::all(values));
    }
    let sound = rows.len() == values.len()
        && rows.is_sorted_by(|a, b| a < b)
        && rows.iter().all(|&m| m.fract() == 0.0 && (0.0..count as f64).contains(&m));
    sound.then(|| RowValues { rows: Some(rows.iter().map(|&m| m as u32).collect()), values })
}

impl Order {
    pub fn vectors(&self) -> Vectors<'_> {
        match self {
            Self::Begin => vec![vec![BEGIN].into()],
            Self::Slopes(order) => {
                let head = [
                    vec![SLOPES, order.shift.into(), order.foresees.into(), order.scans.into(), order.is_whole.into()],
                    order.tuning.numbers(Tuning::FIELDS),
                ]
                .concat();
                let mut vectors = vec![head.into(), order.joinings.iter().map(|own| own.length).collect()];
                for Joining { known, kept, missing, .. } in &order.joinings {
                    vectors.extend([known.into(), kept.into(), missing.iter().map(|&count| count as f64).collect()]);
                }
                vectors.extend(write_rows(&order.slopes));
                vectors.extend(order.curvatures.iter().flat_map(|curvatures| write_rows(curvatures)));
                vectors
            }
            Self::Direction(order) => {
                let verdict = order.verdict.iter().flat_map(|&Verdict { record, status }| {
                    let status = STATUSES.iter().position(|&known| known == status).unwrap_or_default();
                    [record.primal_residual, record.dual_residual, record.rho, record.bytes as f64, status as f64]
                });
                let (correction, projection) = (order.correction.as_slice(), order.projection.as_slice());
                vec![
                    [DIRECTION, order.gain].into_iter().chain(order.wanted.iter().copied().map(f64::from)).collect(),
                    verdict.collect(),
                    correction.into(),
                    projection.into(),
                ]
            }
        }
    }

    /// `None` unless the vectors are an order for that many rows.
    pub fn read(vectors: Vec<Vec<f64>>, rows: usize) -> Option<Self> {
        let mut vectors = vectors.into_iter();
        let order = match vectors.next()?[..] {
            [BEGIN] => Self::Begin,
            [SLOPES, shift, foresees, scans, is_whole, ref tuning @ ..] if tuning.len() == Tuning::FIELDS => {
                Self::Slopes(Box::new(Slopes {
                    tuning: Tuning::from_numbers(tuning.to_vec()),
                    shift: shift != 0.0,
                    foresees: foresees != 0.0,
                    scans: scans != 0.0,
                    is_whole: is_whole != 0.0,
                    kernel: None,
                    joinings: (vectors.next().filter(|lengths| lengths.len() <= MOST_TEAMS)?.into_iter())
                        .map(|length| {
                            let (known, kept, counts) = (vectors.next()?, vectors.next()?, vectors.next()?);
                            let missing =
                                counts.iter().map(|&count| (count as usize).min(MOST_DIRECTIONS + 1)).collect();
                            Some(Joining { length, known, kept, missing })
                        })
                        .collect::<Option<_>>()?,
                    slopes: read_rows(vectors.next()?, vectors.next()?, rows)?,
                    curvatures: match vectors.next() {
                        None => None,
                        Some(listed) => Some(Arc::new(read_rows(listed, vectors.next()?, rows)?)),
                    },
                }))
            }
            [DIRECTION, gain, ref wanted @ ..] => {
                let wanted = wanted.iter().map(|&flag| flag != 0.0).collect();
                let verdict = match vectors.next()?[..] {
                    [] => None,
                    [primal_residual, dual_residual, rho, bytes, status] => Some(Verdict {
                        record: Record {
                            primal_residual,
                            dual_residual,
                            rho,
                            bytes: (bytes as u64).min(1 << 46) as usize,
                        },
                        status: *STATUSES.get(status as usize)?,
                    }),
                    _ => return None,
                };
                Self::Direction(Direction {
                    verdict,
                    gain,
                    wanted,
                    correction: vectors.next()?,
                    projection: vectors.next()?,
                })
            }
            _ => return None,
        };
        vectors.next().is_none().then_some(order)
    }

    pub fn numbers(&self) -> usize {
        self.vectors().iter().map(|vector| vector.len()).sum()
    }
}

impl Reply {
    pub fn vectors(&self) -> Vectors<'_> {
        [&self.sums, &self.ramps].into_iter().chain(&self.images).map(|vector| vector.as_slice().into()).collect()
    }

    /// `None` unless the vectors answer the same order as a reply with that many sums, whose images have these
    /// lengths.
    pub fn read(vectors: Vec<Vec<f64>>, expected: usize, length: impl Fn(usize) -> usize) -> Option<Self> {
        let mut vectors = vectors.into_iter();
        let (sums, ramps, images) = (vectors.next()?, vectors.next()?, vectors.collect::<Vec<_>>());
        let sound = sums.len() == expected
            && ramps.len() % 3 == 0
            && images.iter().enumerate().all(|(at, image)| [0, length(at)].contains(&image.len()));
        (sound && images.len() <= IMAGES).then_some(Self { sums, ramps, images })
    }
}
