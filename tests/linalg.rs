//! The kernels and the small matrices.

use fdadmm::linalg::*;

#[test]
fn exp_matches_the_standard_one() {
    for x in (-7000..7000).map(|k| f64::from(k) * 0.10007) {
        assert!((exp(x) / x.exp() - 1.0).abs() < 1e-15, "{x}");
    }
}

#[test]
fn dot_matches_a_plain_loop_at_every_length() {
    for length in 0..100 {
        let a: Vec<f64> = (0..length).map(f64::from).collect();
        let b: Vec<f64> = a.iter().map(|a| 7.0 - a).collect();
        assert_eq!(dot(&a, &b), a.iter().zip(&b).map(|(a, b)| a * b).sum::<f64>());
    }
}

#[test]
fn solves_the_remaining_system_after_a_removal() {
    let entry = |i: usize, j: usize| 0.6f64.powi(i.abs_diff(j) as i32);
    for gone in 0..6 {
        let mut factor = Cholesky::default();
        (0..6).for_each(|i| factor.push((0..i).map(|j| entry(i, j)), 1.0));
        factor.remove(gone);
        let kept: Vec<usize> = (0..6).filter(|&i| i != gone).collect();
        let mut rhs: Vec<f64> = kept.iter().map(|&i| kept.iter().map(|&j| entry(i, j) * j as f64).sum()).collect();
        factor.solve(&mut rhs, 0.0);
        assert!(rhs.iter().zip(&kept).all(|(x, &j)| (x - j as f64).abs() < 1e-12));
    }
}
