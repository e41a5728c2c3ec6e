//! A bar chart of one row.

use super::{Measured, duration, figure};
use crate::plan::Layout;
use anyhow::{Context, Result};
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use std::fs;
use std::path::Path;

const FONT: (&str, u32) = ("sans-serif", 15);
const BAR: u32 = 24;
const OURS: RGBColor = RGBColor(9, 105, 218);
const OTHERS: RGBColor = RGBColor(175, 184, 193);

pub fn save(dir: &Path, result: &Measured<'_>) -> Result<()> {
    let path = dir.join(file_name(&result.row.name));
    fs::write(&path, chart(result)?).with_context(|| format!("cannot write {}", path.display()))
}

fn file_name(row: &str) -> String {
    let row = row.replace(',', "").to_lowercase();
    let words = row.split(|c: char| !c.is_ascii_alphanumeric());
    let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
    words.join("-") + ".svg"
}

fn chart(result: &Measured<'_>) -> Result<String> {
    let mut svg = String::new();
    draw(result, &mut svg)?;
    // With no line breaks around it, a label can be searched for.
    Ok(svg.replace('\n', "") + "\n")
}

fn draw(result: &Measured<'_>, svg: &mut String) -> Result<()> {
    let row = result.row;
    let (count, turns) = (result.samples.len(), result.samples[0].nanos.len());
    let times = result.samples.iter().map(|it| it.time().median);
    let names = row.contenders.iter().map(|it| it.name.len() as u32);
    let unit = row.unit();

    let page = SVGBackend::with_string(svg, (680, 64 + BAR * count as u32));
    let page = page.into_drawing_area();
    // A background of its own keeps it legible on a dark page.
    page.fill(&WHITE)?;
    let page = page.titled(&row.name, FONT.into_font().style(FontStyle::Bold))?;
    let caption = format!("Time per {unit}, median of n={turns}. Shorter is better.");
    let mut chart = ChartBuilder::on(&page)
        .caption(caption, FONT)
        .margin(8)
        .margin_left(22 + 7 * names.max().unwrap_or(0))
        .margin_right(170)
        .build_cartesian_2d(0.0..times.fold(1e-3, f64::max), count as f64..0.0)?;
    let area = chart.plotting_area();
    let text = |words: String, x: i32, side: HPos| {
        let style = TextStyle::from(FONT).pos(Pos::new(side, VPos::Center));
        Text::new(words, (x, 0), style)
    };
    let mut bars = Vec::new();
    for (place, (contender, samples)) in result.contenders().enumerate() {
        let (time, y) = (samples.time().median, place as f64 + 0.5);
        let mut label = duration(time);
        if row.layout == Layout::Memory {
            label += &format!(", peak {} MB", figure(samples.peak_mb()));
        }
        area.draw(&(EmptyElement::at((0.0, y)) + text(contender.name.clone(), -8, HPos::Right)))?;
        area.draw(&(EmptyElement::at((time, y)) + text(label, 6, HPos::Left)))?;
        let colour = if contender.ours { OURS } else { OTHERS };
        bars.push(Rectangle::new(
            [(0.0, y - 0.35), (time, y + 0.35)],
            colour.filled(),
        ));
    }
    chart.draw_series(bars)?;
    Ok(page.present()?)
}
