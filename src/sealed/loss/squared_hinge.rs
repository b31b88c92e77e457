//! The squared hinge: the squared error of each row whose score falls short of its label.

use futures_util::join;

use super::{Accuracy, Base, LONGEST, Loss, Slopes, Term, length_margin};
use crate::error::Result;
use crate::mpc::{Lazy, Masked, Shared, lazy, lazy_with};

pub(super) struct SquaredHinge<'a> {
    base: Base<'a>,
    targets: Lazy<'a, Shared>,
    labels: Lazy<'a, Masked>,
}

impl<'a> SquaredHinge<'a> {
    pub fn new(base: Base<'a>) -> Result<Self> {
        let (shifts, labels) = (base.shifts()?, &base.response.targets);
        let targets = base.picked(labels.iter().zip(shifts).map(|(label, shift)| label - shift));
        let labels = base.rows.picked(labels.iter().copied(), 0);
        Ok(Self { base, targets, labels: lazy(async move { labels.await.mask().await }) })
    }

    /// Each row's value, slope and curvature, and a margin of their range.
    async fn by_row(&self, scores: impl Future<Output = Shared>) -> [Shared; 4] {
        let (scores, targets) = join!(scores, self.targets.clone());
        let errors = &scores - targets;
        let (errors, labels, margin) = join!(errors.mask(), self.labels.clone(), length_margin(&scores, LONGEST));
        let is_short = errors.times(&labels).narrowed(44, LONGEST + 5).is_negative().await.mask().await;
        let short = errors.times(&is_short);
        [short.mask().await.times(&errors), short.shifted(1), is_short.shares.shifted(1), margin]
    }
}

impl Loss for SquaredHinge<'_> {
    fn base(&self) -> &Base<'_> {
        &self.base
    }

    fn at<'t>(&'t self, z: Lazy<'t, Masked>, accuracy: Accuracy, _: Slopes<'t>) -> Term<'t> {
        let each = lazy_with!([z] self.by_row(self.base.rows.scores(z)).await);
        self.base.by_rows(z, accuracy, 0.0, each)
    }

    fn row_values<'t>(&'t self, scores: Lazy<'t, Shared>) -> Lazy<'t, (Shared, Vec<Shared>)> {
        lazy(async move {
            let [values, .., margin] = self.by_row(scores).await;
            (self.base.weigh(values).await, vec![margin])
        })
    }
}
