//! The report as one web page that fetches nothing.

use super::{Plot, Table, figure};
use quick_xml::escape::escape;

const STYLE: &str = "body{font:15px sans-serif;color:#1b1f24;max-width:60em;margin:2em auto;padding:0 1em}\
    table{border-collapse:collapse;margin:1.5em 0}td{border-bottom:1px solid #d8dee4;padding:.3em 1em .3em 0}\
    svg{max-width:100%;display:block;margin:1.5em 0}";
const ROW: usize = 26;
const LABELS: usize = 270;
const LONGEST_BAR: f64 = 350.0;

pub(super) fn page(title: &str, tables: &[Table], plots: &[Plot]) -> String {
    let row = |row: &Vec<String>| {
        format!(
            "<tr>{}</tr>",
            row.iter().map(|cell| format!("<td>{}</td>", escape(cell))).collect::<String>()
        )
    };
    let tables: String = tables
        .iter()
        .map(|table| format!("<table>{}</table>\n", table.iter().map(row).collect::<String>()))
        .collect();
    let (title, plots) = (escape(title), plots.iter().map(svg).collect::<String>());
    format!(
        "<!DOCTYPE html>\n<html lang=\"en\"><meta charset=\"utf-8\"><title>{title}</title><style>{STYLE}</style>\n<h1>{title}</h1>\n{tables}{plots}</html>\n"
    )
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
