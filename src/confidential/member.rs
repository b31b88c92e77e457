//! The covariances of all columns, and the helper's loop.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use futures_util::join;

use super::{Columns, Shape, Task};
use crate::error::{Error, Result};
use crate::mpc::{Circuit, Shared, Table, in_turns, triangle};

/// What the label holder learns about all columns.
pub struct Moments {
    pub means: Vec<f64>,
    pub deviations: Vec<f64>,
    /// The whole matrix, row after row. A constant column has zeros.
    pub correlations: Vec<f64>,
}

/// A rounded column's mean, and one over its deviation, or 0 if it is constant.
pub(super) type Scale = (f64, f64);

/// Columns that have been exchanged, and are kept for the logistic loss.
pub(super) struct Kept {
    pub shape: Shape,
    pub table: Table<u64>,
    /// One for each column. Only the label holder has those of other parties.
    pub scales: Vec<Scale>,
}

/// A party or the helper.
pub struct Member {
    pub(super) circuit: Circuit,
    /// The columns of the first exchange, and of the last.
    first: Option<Arc<Kept>>,
    pub(super) last: Option<Arc<Kept>>,
}

fn scale(sum: f64, square: f64, rows: usize) -> Scale {
    let mean = sum / rows as f64;
    let variance = square / rows as f64 - mean * mean;
    (mean, if variance > 0.0 { variance.sqrt().recip() } else { 0.0 })
}

impl Member {
    pub fn new(circuit: Circuit) -> Self {
        Self { circuit, first: None, last: None }
    }

    pub(super) fn tell(&self, task: &Task) -> Result<()> {
        if self.circuit.is_helper() { Ok(()) } else { self.circuit.brief(task.words(self.circuit.cast)).map(drop) }
    }

    /// The helper's whole work. It returns the number of evaluations of the logistic loss.
    pub fn help(&mut self) -> Result<usize> {
        let (cast, mut steps) = (self.circuit.cast, 0);
        loop {
            match Task::read(&self.circuit.brief(Vec::new())?, cast) {
                Some(Task::Finish) => return Ok(steps),
                Some(Task::Moments(shape)) => drop(self.moments(&Columns::new(Vec::new())?, shape)?),
                Some(Task::Recall) => self.recall()?,
                Some(Task::Logistic { with_gradient }) if self.last.is_some() => {
                    self.logistic(&[], 0.0, with_gradient)?;
                    steps += 1;
                }
                _ => return Err(self.circuit.blame(cast.holder, "a task is out of turn or shape")),
            }
        }
    }

    /// Lets the helper go.
    pub fn finish(&self) -> Result<()> {
        self.tell(&Task::Finish)
    }

    /// Goes back to the columns of the first exchange, which need not travel again.
    pub fn recall(&mut self) -> Result<()> {
        self.last = self.first.clone();
        self.tell(&Task::Recall)
    }

    /// Exchanges new columns. Only the label holder gets a result.
    pub fn moments(&mut self, columns: &Columns<'_>, shape: Shape) -> Result<Option<Moments>> {
        let (circuit, task, own) = (&self.circuit, Task::Moments(shape.clone()), shape.span(self.circuit.index));
        if Task::read(&task.words(circuit.cast), circuit.cast).as_ref() != Some(&task)
            || !columns.fits(shape.rows, own.len())
        {
            return Err(Error::Invalid("the confidential mode takes at most 10,000 columns, of equal length".into()));
        }
        self.tell(&task)?;
        self.last = None;
        // The sums of this party's rounded columns, and of their squares.
        let (size, sums) = (shape.width(), RefCell::new(vec![(0i64, 0i64); shape.width()]));
        let piece = async |rows: Range<usize>| {
            let rounded = |j: usize, part: Range<usize>| {
                let (values, sums) = (
                    columns.rounded(j, rows.start + part.start..rows.start + part.end),
                    &mut sums.borrow_mut()[own.start + j],
                );
                *sums = values.iter().fold(*sums, |(sum, square), x| (sum + x, square + x * x));
                values
            };
            let table = Table::<u64>::open(circuit, rows.len(), &shape.widths, 0, rounded).await;
            (table.moments(), shape.is_kept.then_some(table))
        };
        let add = |(total, tables): &mut (Shared, Vec<_>), (own, table): (Shared, Option<_>)| {
            *total = own + &*total;
            tables.extend(table);
        };
        let (tables, products, numbers) = circuit.run(async {
            let pieces = Table::<u64>::pieces(shape.rows, size).map(piece);
            let (products, tables) =
                in_turns(pieces, 3, (circuit.zeros(triangle::length(size)), Vec::new()), add).await;
            let mut numbers = vec![[0.0; 3]; size];
            for (j, at) in own.clone().enumerate() {
                numbers[at] = [columns.means[j], columns.deviations[j], sums.borrow()[at].0 as f64];
            }
            let numbers = circuit.reveal_own("means and deviations", numbers.as_flattened(), circuit.cast.holder);
            let (products, numbers) =
                join!(circuit.reveal("covariances", &products, Some(circuit.cast.holder)), numbers);
            (tables, products, numbers)
        })?;
        let numbers: &[[f64; 3]] = numbers.as_chunks().0;
        if let Some(party) =
            (0..shape.widths.len()).find(|&at| numbers[shape.span(at)].iter().flatten().any(|x| !x.is_finite()))
        {
            return Err(circuit.blame(party, "its moments are not finite"));
        }
        let of_column = |(j, &(sum, square)): (usize, &(i64, i64))| match circuit.leads() {
            true => scale(numbers[j][2], products[triangle::index(j, j)], shape.rows),
            false => scale(sum as f64, square as f64, shape.rows),
        };
        let scales: Vec<Scale> = sums.borrow().iter().enumerate().map(of_column).collect();
        let correlation = |at: usize| {
            let (i, j) = (at / size, at % size);
            (products[triangle::index(i, j)] / shape.rows as f64 - scales[i].0 * scales[j].0)
                * scales[i].1
                * scales[j].1
        };
        let found = circuit.leads().then(|| {
            let (means, deviations) = numbers.iter().map(|own| (own[0], own[1])).unzip();
            Moments { means, deviations, correlations: (0..size * size).map(correlation).collect() }
        });
        self.last = shape.is_kept.then(|| Arc::new(Kept { table: Table::stacked(&tables), scales, shape }));
        self.first = self.first.take().or(self.last.clone());
        Ok(found)
    }
}
