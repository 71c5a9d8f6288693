//! The report as one web page that fetches nothing.

use super::{Plot, Section, Summary, figure};
use quick_xml::escape::escape;

const STYLE: &str = include_str!("page.css");
const ROW: usize = 26;
const LABELS: usize = 270;
const LONGEST_BAR: f64 = 350.0;

pub(super) fn page(title: &str, summary: &Summary) -> String {
    let (title, headline) = (escape(title), escape(&summary.headline));
    let top = if headline.is_empty() {
        format!("<h1>{title}</h1>")
    } else {
        format!("<p class=\"kind\">{title}</p><h1>{headline}</h1>")
    };
    let notes: String =
        summary.notes.iter().map(|note| format!("<p>{}</p>\n", escape(note))).collect();
    let figures = summary
        .figures
        .iter()
        .map(|(value, what)| format!("<div><b>{}</b>{}</div>", escape(value), escape(what)));
    #[cfg(feature = "dpdk")]
    let charts: String = summary.charts.iter().map(super::Chart::svg).collect();
    #[cfg(not(feature = "dpdk"))]
    let charts = "";
    format!(
        "<!DOCTYPE html>\n<html lang=\"en\"><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\">\
         <title>{title}</title><style>{STYLE}</style>\n{top}\n{notes}<div class=\"figures\">{}</div>\n<div class=\"charts\">{charts}</div>\n{}{}</html>\n",
        figures.collect::<String>(),
        summary.plots.iter().map(svg).collect::<String>(),
        summary.sections.iter().map(section).collect::<String>(),
    )
}

fn section(Section { title, table, is_folded }: &Section) -> String {
    let row = |(index, row): (usize, &Vec<String>)| {
        let tag = if index == 0 && !title.is_empty() { "th" } else { "td" };
        let cells: String =
            row.iter().map(|cell| format!("<{tag}>{}</{tag}>", escape(cell))).collect();
        format!("<tr>{cells}</tr>")
    };
    let class = if table.first().is_some_and(|row| row.len() > 3) { "numbers" } else { "words" };
    let rows: String = table.iter().enumerate().map(row).collect();
    let (title, table) =
        (escape(title), format!("<div class=\"{class}\"><table>{rows}</table></div>\n"));
    match (title.is_empty(), is_folded) {
        (true, _) => table,
        (_, true) => format!("<details><summary>{title}</summary>{table}</details>\n"),
        (_, false) => format!("<h2>{title}</h2>{table}"),
    }
}

fn svg(plot: &Plot) -> String {
    let largest = plot.bars.iter().map(|(_, value)| *value).fold(f64::MIN_POSITIVE, f64::max);
    let bar = |(index, (label, value)): (usize, &(String, f64))| {
        let (top, length) = (ROW * index + 38, (LONGEST_BAR * value / largest).max(1.0));
        format!(
            "<text x=\"{}\" y=\"{middle}\" text-anchor=\"end\">{}</text><rect x=\"{LABELS}\" y=\"{top}\" width=\"{length:.1}\" height=\"18\" fill=\"#2f6fb3\"/>\
             <text x=\"{:.1}\" y=\"{middle}\">{}</text>",
            LABELS - 8,
            escape(label),
            LABELS as f64 + length + 6.0,
            figure(*value),
            middle = top + 14,
        )
    };
    let (bars, height) =
        (plot.bars.iter().enumerate().map(bar).collect::<String>(), ROW * plot.bars.len() + 44);
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" role=\"img\" width=\"720\" viewBox=\"0 0 720 {height}\" font-family=\"sans-serif\" font-size=\"13\">\
         <rect width=\"720\" height=\"{height}\" fill=\"#fff\"/><text x=\"8\" y=\"22\" font-weight=\"bold\">{}</text>{bars}</svg>\n",
        escape(&plot.title)
    )
}
