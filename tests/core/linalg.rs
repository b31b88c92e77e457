//! The kernels and the small matrices.

use faer::Mat;
use fdadmm::linalg::*;

#[test]
fn exp_matches_the_standard_one() {
    for x in (-7000..7000).map(|k| f64::from(k) * 0.10007) {
        assert!((exp(x) / x.exp() - 1.0).abs() < 1e-15, "{x}");
    }
}

#[test]
fn logarithms_match_the_standard_ones() {
    let wide = (-7000..7000).map(|k| (f64::from(k) * 0.10007).exp());
    let values: Vec<f64> = wide.chain((-999..999).map(|k| 1.0 + f64::from(k) * 1e-3)).collect();
    for (x, found) in values.iter().zip(logarithms(values.clone())) {
        assert!((found - x.ln()).abs() <= 1e-15 * x.ln().abs(), "{x}");
    }
    let odd = [0.0, 1e-320, f64::INFINITY];
    assert_eq!(logarithms(odd.to_vec()), odd.map(f64::ln));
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
fn cross_products_match_plain_loops_at_every_shape() {
    let entry = |m: usize, j: usize| ((3 * m + 5 * j * j) % 11) as f64 - 4.0;
    for (rows, width, is_lower) in (0..20 * 8 * 2).map(|k| (k % 20, 1 + k / 20 % 8, k >= 160)) {
        let others = if is_lower { width } else { 9 - width };
        let (left, right) = (Mat::from_fn(rows, width, entry), Mat::from_fn(rows, others, |m, j| entry(m + 1, j)));
        let mut out = Mat::full(width, others, 1.0);
        add_cross(out.as_mut(), left.as_ref(), right.as_ref(), is_lower);
        let sum = |i, j| (0..rows).filter(|_| i >= j || !is_lower).map(|m| left[(m, i)] * right[(m, j)]).sum::<f64>();
        assert_eq!(out, Mat::from_fn(width, others, |i, j| 1.0 + sum(i, j)));
    }
}

#[test]
fn solves_the_remaining_system_after_a_removal() {
    let entry = |i: usize, j: usize| 0.6f64.powi(i.abs_diff(j) as i32);
    for gone in 0..6 {
        let mut factor = Cholesky::default();
        (0..6).for_each(|i| _ = factor.push((0..i).map(|j| entry(i, j)), 1.0));
        factor.remove(gone);
        let kept: Vec<usize> = (0..6).filter(|&i| i != gone).collect();
        let mut rhs: Vec<f64> = kept.iter().map(|&i| kept.iter().map(|&j| entry(i, j) * j as f64).sum()).collect();
        factor.solve(&mut rhs, 0.0);
        assert!(rhs.iter().zip(&kept).all(|(x, &j)| (x - j as f64).abs() < 1e-12));
    }
}
