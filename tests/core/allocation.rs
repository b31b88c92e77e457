//! A round in the steady state allocates nothing.

// The bindings bring an allocator of their own.
#![cfg(not(feature = "python"))]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::Arc;

use fdadmm::block::{Dense, Matrix};
use fdadmm::graph::{Graph, named_edges};
use fdadmm::interrupt::Interrupt;
use fdadmm::loss::Squared;
use fdadmm::network::Settings;
use fdadmm::penalty::Penalty;
use fdadmm::runtime::{Fit, Problem};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

struct Counting;

// SAFETY: every call is handed on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        unsafe { System.dealloc(start, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn steady_rounds_do_not_allocate() {
    for (rows, columns) in [(200, 5), (4200, 3), (30, 100)] {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(0);
        let mut draw = |count: usize| (0..count).map(|_| rng.random::<f64>()).collect::<Vec<_>>();
        let targets = draw(rows);
        let problem = Problem {
            matrices: (0..3).map(|_| Matrix::Dense(Dense::from_columns(rows, draw(rows * columns)))).collect(),
            response: targets[..].into(),
            weights: None,
            loss: Arc::new(Squared { curvature: 1.0 }),
            average: false,
            intercept: true,
            graph: Graph::new(3, &named_edges("line", 3, 0).unwrap()).unwrap(),
            label_holder: None,
            settings: Settings { tol: 0.0, max_rounds: 1000, ..Settings::default() },
            precompute: Some(false),
        };
        let mut penalty = Penalty::none(columns);
        penalty.add_l1(&vec![0.4; columns]).unwrap();
        let mut fit = Fit::new(problem, vec![penalty; 3], None, 1, Interrupt::default()).unwrap();
        let mut run = |rounds: usize| (0..rounds).for_each(|_| assert_eq!(fit.round().unwrap(), None));
        run(60);
        let before = ALLOCATIONS.get();
        run(20);
        assert_eq!(ALLOCATIONS.get(), before, "{rows} rows, {columns} columns");
    }
}
