//! A loss that is straight between its kinks: `middle · a + Σ half · |a − place|`, for a row's error or margin `a`.

#[derive(Clone, Copy, Debug)]
pub struct Kink {
    pub place: f64,
    /// Half of the slope's jump.
    pub half: f64,
}

#[derive(Clone, Debug)]
pub struct Kinks {
    /// In rising order.
    pub all: Vec<Kink>,
    /// The slope midway between the outermost two.
    pub middle: f64,
    /// Unless it is 0, each kink is a parabola up to this distance, as Huber's is.
    pub width: f64,
}

impl Kinks {
    /// Takes the slope before the first kink, and each kink's place with the slope after it.
    pub fn new(first: f64, later: &[(f64, f64)]) -> Self {
        let mut last = first;
        let kink =
            |&(place, slope): &(f64, f64)| Kink { place, half: 0.5 * (slope - std::mem::replace(&mut last, slope)) };
        let all = later.iter().map(kink).collect();
        Self { all, middle: 0.5 * (first + last), width: 0.0 }
    }
}
