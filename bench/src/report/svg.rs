//! A bar chart of one row.

use super::{Measured, duration, figure};
use crate::plan::Layout;
use anyhow::{Context, Result};
use std::fs;
use std::path::Path;

const WIDTH: f64 = 640.0;
const MARGIN: f64 = 14.0;
const HEADER: f64 = 54.0;
const LINE: f64 = 22.0;
/// A generous width for one character of a label.
const CHAR: f64 = 7.2;

pub fn save(dir: &Path, result: &Measured<'_>) -> Result<()> {
    let path = dir.join(file_name(&result.row.name));
    fs::write(&path, chart(result)).with_context(|| format!("cannot write {}", path.display()))
}

pub fn file_name(row: &str) -> String {
    let row = row.replace(',', "").to_lowercase();
    let words = row.split(|c: char| !c.is_ascii_alphanumeric());
    let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
    words.join("-") + ".svg"
}

fn chart(result: &Measured<'_>) -> String {
    let row = result.row;
    let bars: Vec<_> = result
        .contenders()
        .map(|(contender, samples)| {
            let time = samples.time().median;
            let mut label = duration(time);
            if row.layout == Layout::Memory {
                label += &format!(", peak {} MB", figure(samples.peak_mb()));
            }
            (contender, time, label)
        })
        .collect();
    let (mut names, mut labels, mut longest) = (0.0_f64, 0.0_f64, 0.0_f64);
    for (contender, time, label) in &bars {
        names = names.max(contender.name.len() as f64 * CHAR);
        labels = labels.max(label.len() as f64 * CHAR);
        longest = longest.max(*time);
    }
    let left = MARGIN + names + 8.0;
    let room = WIDTH - left - labels - MARGIN;
    let height = HEADER + LINE * bars.len() as f64 + MARGIN / 2.0;
    let caption = format!(
        "Time per {}, median of n={}. Shorter is better.",
        row.unit(),
        result.samples[0].nanos.len()
    );

    let mut lines = vec![
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" role="img" font-family="sans-serif" font-size="12" fill="#1f2328">"##
        ),
        format!("<title>{}</title>", escape(&row.name)),
        // A background of its own keeps it legible on a dark page.
        r#"<rect width="100%" height="100%" fill="white"/>"#.into(),
        text(MARGIN, 23.0, r#" font-weight="bold""#, &row.name),
        text(MARGIN, 41.0, r##" fill="#59636e""##, &caption),
    ];
    for (place, (contender, time, label)) in bars.iter().enumerate() {
        let top = HEADER + LINE * place as f64;
        let length = (room * time / longest).max(1.0);
        let colour = if contender.ours { "#0969da" } else { "#afb8c1" };
        lines.extend([
            text(
                left - 8.0,
                top + 12.0,
                r#" text-anchor="end""#,
                &contender.name,
            ),
            format!(
                r#"<rect x="{left:.1}" y="{top}" width="{length:.1}" height="16" fill="{colour}"/>"#
            ),
            text(left + length + 6.0, top + 12.0, "", label),
        ]);
    }
    lines.join("\n") + "\n</svg>\n"
}

fn text(x: f64, y: f64, attributes: &str, words: &str) -> String {
    let words = escape(words);
    format!(r#"<text x="{x:.1}" y="{y}"{attributes}>{words}</text>"#)
}

fn escape(words: &str) -> String {
    words.replace('&', "&amp;").replace('<', "&lt;")
}
