//! Curves and histograms, as SVG.

use quick_xml::escape::escape;
use std::fmt::Write;

const COLOURS: [&str; 6] = ["#2f6fb3", "#d1602b", "#2e8b57", "#8a56ac", "#b8860b", "#5f6b7a"];
/// The edges of the area that is drawn in, within a picture of 480 by 320.
const LEFT: f64 = 58.0;
const RIGHT: f64 = 464.0;
const TOP: f64 = 56.0;
const BOTTOM: f64 = 272.0;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Style {
    Line,
    Dots,
    /// Evenly spaced bars, each labelled with its x.
    Bars,
}

pub(crate) struct Series {
    pub(crate) name: String,
    pub(crate) points: Vec<(f64, f64)>,
    style: Style,
}

impl Series {
    pub(crate) fn line(name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self { name: name.into(), points: points.into_iter().collect(), style: Style::Line }
    }

    pub(crate) fn dots(name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self { style: Style::Dots, ..Self::line(name, points) }
    }

    pub(crate) fn bars(points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self { style: Style::Bars, ..Self::line("", points) }
    }
}

pub(crate) struct Chart {
    title: &'static str,
    /// What x and y are.
    axes: [&'static str; 2],
    series: Vec<Series>,
    is_logarithmic: bool,
}

/// Round numbers from zero to at least `most`.
fn ticks(most: f64) -> Vec<f64> {
    let most = if most > 0.0 { most } else { 1.0 };
    let unit = 10_f64.powf((most / 5.0).log10().floor());
    let step = [1.0, 2.0, 5.0]
        .map(|step| step * unit)
        .into_iter()
        .find(|step| most / step <= 6.0)
        .unwrap_or(10.0 * unit);
    (0..=(most / step).ceil() as u32).map(|index| f64::from(index) * step).collect()
}

fn short(number: f64) -> String {
    match number {
        1000.0.. => format!("{}k", (number / 1e3) as f32),
        _ => (number as f32).to_string(),
    }
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    format!("<text x=\"{x:.1}\" y=\"{y:.1}\" text-anchor=\"{anchor}\">{}</text>", escape(words))
}

impl Chart {
    pub(crate) fn new(
        title: &'static str,
        axes: [&'static str; 2],
        mut series: Vec<Series>,
    ) -> Self {
        series.iter_mut().for_each(|own| own.points.sort_by(|a, b| a.0.total_cmp(&b.0)));
        Self { title, axes, series, is_logarithmic: false }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.series.iter().all(|own| own.points.is_empty())
    }

    /// Gives y a logarithmic scale, from 1.
    pub(crate) fn logarithmic(self) -> Self {
        Self { is_logarithmic: true, ..self }
    }

    pub(super) fn svg(&self) -> String {
        let points = self.series.iter().flat_map(|own| &own.points);
        let (widest, highest) = points.fold((0.0, 0.0), |(x, y), own| (own.0.max(x), own.1.max(y)));
        let scale = |y: f64| if self.is_logarithmic { y.max(1.0).log10() } else { y };
        let decades = || {
            (0..=scale(highest).ceil().max(1.0) as i32).map(|power| 10_f64.powi(power)).collect()
        };
        let (xs, ys): (_, Vec<_>) =
            (ticks(widest), if self.is_logarithmic { decades() } else { ticks(highest) });
        let across = |x: f64| LEFT + (RIGHT - LEFT) * x / xs[xs.len() - 1];
        let up = |y: f64| BOTTOM - (BOTTOM - TOP) * scale(y) / scale(ys[ys.len() - 1]);

        let mut out = String::new();
        for &y in &ys {
            let _ = write!(out, "<path d=\"M{LEFT} {:.1}H{RIGHT}\" stroke=\"#e2e6eb\"/>", up(y));
            out += &text(LEFT - 6.0, up(y) + 4.0, "end", &short(y));
        }
        if self.series.iter().all(|own| own.style != Style::Bars) {
            out.extend(xs.iter().map(|&x| text(across(x), BOTTOM + 17.0, "middle", &short(x))));
        }
        let mut legend_at = LEFT;
        for (series, colour) in self.series.iter().zip(COLOURS.iter().cycle()) {
            let width = (RIGHT - LEFT) / series.points.len() as f64;
            for (&(x, y), index) in series.points.iter().zip(0..) {
                let (middle, top) = (LEFT + width * (f64::from(index) + 0.5), up(y));
                let _ = match series.style {
                    Style::Bars => write!(
                        out,
                        "<path d=\"M{middle:.1} {BOTTOM}V{top:.1}\" stroke=\"{colour}\" stroke-width=\"{:.1}\"/>{}",
                        0.8 * width,
                        text(middle, BOTTOM + 17.0, "middle", &short(x))
                    ),
                    _ => write!(
                        out,
                        "<circle cx=\"{:.1}\" cy=\"{top:.1}\" r=\"3.5\" fill=\"{colour}\" opacity=\".8\"/>",
                        across(x)
                    ),
                };
            }
            if series.style == Style::Line {
                let corners = Vec::from_iter(
                    series.points.iter().map(|&(x, y)| format!("{:.1},{:.1}", across(x), up(y))),
                );
                let _ = write!(
                    out,
                    "<polyline points=\"{}\" fill=\"none\" stroke=\"{colour}\" stroke-width=\"2\"/>",
                    corners.join(" ")
                );
            }
            if !series.name.is_empty() {
                let _ = write!(
                    out,
                    "<circle cx=\"{:.1}\" cy=\"40\" r=\"4\" fill=\"{colour}\"/>",
                    legend_at + 4.0
                );
                out += &text(legend_at + 12.0, 44.0, "start", &series.name);
                legend_at += 24.0 + 6.2 * series.name.len() as f64;
            }
        }
        let (title, [x, y]) = (escape(self.title), self.axes);
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" role=\"img\" viewBox=\"0 0 480 320\" font-family=\"sans-serif\" font-size=\"11.5\" fill=\"#444c56\">\
             <title>{title}</title><rect width=\"480\" height=\"320\" fill=\"#fff\"/>\
             <text x=\"8\" y=\"22\" font-size=\"14\" font-weight=\"bold\" fill=\"#1b1f24\">{title}</text>{out}{}<g transform=\"rotate(-90)\">{}</g></svg>\n",
            text(f64::midpoint(LEFT, RIGHT), 310.0, "middle", x),
            text(-f64::midpoint(TOP, BOTTOM), 16.0, "middle", y),
        )
    }
}
