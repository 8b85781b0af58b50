//! The curve as SVG, with limits on a logarithmic axis.

use maud::{Markup, html};

use super::curve::{Curve, Point};
use crate::output::text::{bytes, percent};

const WIDTH: f64 = 480.0;
const HEIGHT: f64 = 290.0;
const LEFT: f64 = 56.0;
const RIGHT: f64 = WIDTH - 34.0;
const TOP: f64 = 12.0;
const BOTTOM: f64 = HEIGHT - 30.0;

/// A round step of which five at most reach `highest`.
fn grid_step(highest: f64) -> f64 {
    let steps = [0.0002, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1];
    steps.into_iter().find(|step| 5.0 * step >= highest).unwrap_or(0.2)
}

pub fn render(curve: &Curve) -> Markup {
    let points = &curve.points;
    let warm = &points[..points.iter().take_while(|point| point.is_warm).count()];
    let highest =
        warm.iter().map(|point| point.adaptive.max(point.lru)).fold(curve.miss_ratio, f64::max);
    let step = grid_step(highest);
    let lines = (highest / step).ceil().max(1.0);
    let x =
        |at: usize| (LEFT + (RIGHT - LEFT) * at as f64 / (points.len() - 1).max(1) as f64).round();
    let y = |ratio: f64| ((BOTTOM - (BOTTOM - TOP) * ratio / (lines * step)) * 10.0).round() / 10.0;
    let series = |class: &str, ratio: fn(&Point) -> f64| {
        let path: Vec<_> = warm
            .iter()
            .enumerate()
            .map(|(at, point)| format!("{},{}", x(at), y(ratio(point))))
            .collect();
        html! {
            g class=(class) {
                polyline points=(path.join(" ")) {}
                @for (at, point) in warm.iter().enumerate() {
                    circle cx=(x(at)) cy=(y(ratio(point))) r="3" {
                        title { (bytes(point.limit)) ": " (percent(ratio(point))) }
                    }
                }
            }
        }
    };
    html! {
        svg viewBox=(format!("0 0 {WIDTH} {HEIGHT}")) role="img" aria-label="Miss ratio against the memory limit" {
            @for ratio in (0..=lines as u32).map(|line| f64::from(line) * step) {
                line.grid x1=(LEFT) x2=(RIGHT) y1=(y(ratio)) y2=(y(ratio)) {}
                text x=(LEFT - 8.0) y=(y(ratio) + 4.0) text-anchor="end" { ((ratio * 1e4).round() / 100.0) "%" }
            }
            @for (at, point) in points.iter().enumerate().step_by(2) {
                text x=(x(at)) y=(HEIGHT - 8.0) text-anchor="middle" { (bytes(point.limit)) }
            }
            (series("lru", |point| point.lru))
            (series("adaptive", |point| point.adaptive))
            circle.now cx=(x(points.len() / 2)) cy=(y(curve.miss_ratio)) r="6" {
                title { "now: " (percent(curve.miss_ratio)) }
            }
        }
        p.legend { span.adaptive { "adaptive" } span.lru { "exact LRU" } span.now { "now" } }
    }
}
