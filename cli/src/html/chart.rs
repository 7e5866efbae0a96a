//! Line charts as inline SVG, with ticks at values that are round in the axis's unit.

use std::ops::Range;

use anyhow::Result;
use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, ValueFormatter};
use plotters::prelude::*;

use super::{escape, prose};
use crate::units;

const SIZE: (u32, u32) = (900, 320);
const MAX_TICKS: usize = 8;
/// Up to here each point also gets a dot, which is all that a single point has to show.
const MAX_DOTS: usize = 60;
const COLORS: [u32; 12] = [
    0x0072b2, 0xd55e00, 0x009e73, 0xcc79a7, 0xe69f00, 0x56b4e9, 0x6f42c1, 0x8c564b, 0x24292f,
    0xa6b727, 0xd1245e, 0x8b949e,
];

pub struct Chart {
    pub title: String,
    pub x: Axis,
    pub y: Axis,
    /// Coloured by position; one without points keeps its colour but is not shown.
    pub series: Vec<Series>,
}

pub struct Series {
    pub name: String,
    pub points: Vec<(f64, f64)>,
}

#[derive(Clone, Copy)]
pub struct Axis {
    pub label: &'static str,
    pub unit: Unit,
    /// A linear axis starts at zero. A logarithmic one leaves out points at or below zero.
    pub logarithmic: bool,
}

#[derive(Clone, Copy)]
pub enum Unit {
    Count,
    Bytes,
    Seconds,
}

impl Chart {
    pub(super) fn figure(&self, alike: &[Self]) -> Result<String> {
        let mut legend = String::new();
        for (series, color) in self.shown_series() {
            let name = prose(&series.name);
            legend += &format!("<li><i style=\"background:#{color:06x}\"></i>{name}</li>");
        }
        Ok(format!(
            "<figure><figcaption>{}</figcaption>\n<ul class=\"legend\">{legend}</ul>\n{}</figure>\n",
            escape(&self.title),
            self.svg(alike)?
        ))
    }

    fn shown_series(&self) -> impl Iterator<Item = (&Series, u32)> {
        let colored = self.series.iter().zip(COLORS.into_iter().cycle());
        colored.filter(|(series, _)| self.points(series).next().is_some())
    }

    fn points(&self, series: &Series) -> impl Iterator<Item = (f64, f64)> {
        let points = series.points.iter().copied();
        points.filter(|&(x, y)| self.x.can_show(x) && self.y.can_show(y))
    }

    fn all_points(&self) -> impl Iterator<Item = (f64, f64)> {
        self.series.iter().flat_map(|series| self.points(series))
    }

    /// The horizontal axis covers the points of all that are `alike`.
    fn svg(&self, alike: &[Self]) -> Result<String> {
        let across = alike.iter().flat_map(Self::all_points);
        let x_scale = Scale::covering(self.x, across.map(|(x, _)| x));
        let y_scale = Scale::covering(self.y, self.all_points().map(|(_, y)| y));

        let mut svg = String::new();
        let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
        let mut plot = ChartBuilder::on(&area)
            .margin(10)
            .margin_right(35)
            .x_label_area_size(45)
            .y_label_area_size(85)
            .build_cartesian_2d(x_scale, y_scale)?;
        plot.configure_mesh()
            .x_desc(self.x.label)
            .y_desc(self.y.label)
            .label_style(("sans-serif", 16))
            .light_line_style(TRANSPARENT)
            .bold_line_style(BLACK.mix(0.1))
            .draw()?;
        for (series, color) in self.shown_series() {
            let [_, red, green, blue] = color.to_be_bytes();
            let style = RGBColor(red, green, blue).filled().stroke_width(2);
            let dot_size = if series.points.len() <= MAX_DOTS {
                3
            } else {
                0
            };
            plot.draw_series(LineSeries::new(self.points(series), style).point_size(dot_size))?;
        }
        area.present()?;
        drop((plot, area));
        Ok(svg)
    }
}

impl Axis {
    fn can_show(self, value: f64) -> bool {
        value.is_finite() && (value > 0.0 || value == 0.0 && !self.logarithmic)
    }
}

impl Unit {
    /// Values that make good ticks or steps between ticks, in ascending order.
    fn round_values(self) -> Vec<f64> {
        let decades = |powers: Range<i32>| {
            powers.flat_map(|power| [1.0, 2.0, 5.0].map(|digit| digit * 10f64.powi(power)))
        };
        match self {
            Self::Count => decades(0..20).collect(),
            Self::Bytes => (0..65).map(|power| 2f64.powi(power)).collect(),
            Self::Seconds => decades(-6..1)
                .chain([10.0, 30.0])
                .chain([1.0, 2.0, 5.0, 10.0, 30.0].map(|minutes| minutes * 60.0))
                .chain([1.0, 2.0, 6.0, 12.0].map(|hours| hours * 3600.0))
                .chain(decades(0..12).map(|days| days * 86_400.0))
                .collect(),
        }
    }
}

/// An axis fitted to its data: it runs from the first tick to the last.
struct Scale {
    axis: Axis,
    ticks: Vec<f64>,
}

impl Scale {
    fn covering(axis: Axis, values: impl Iterator<Item = f64>) -> Self {
        let (low, high) = values.fold((f64::MAX, 0.0_f64), |(low, high), value| {
            (low.min(value), high.max(value))
        });
        let round = axis.unit.round_values();
        let ticks = if axis.logarithmic {
            let first = round.iter().rposition(|&value| value <= low.min(high));
            let first = first.unwrap_or(0).min(round.len() - 2);
            let last = round.iter().position(|&value| value >= high);
            let steps = (last.unwrap_or(round.len() - 1).max(first + 1)) - first;
            let stride = steps.div_ceil(MAX_TICKS);
            (0..=steps.div_ceil(stride))
                .map(|tick| round[(first + tick * stride).min(round.len() - 1)])
                .collect()
        } else {
            let least_step = high / MAX_TICKS as f64;
            let step = round.into_iter().find(|&step| step >= least_step);
            let step = step.unwrap_or(least_step);
            let steps = ((high / step).ceil() as usize).max(1);
            (0..=steps).map(|tick| tick as f64 * step).collect()
        };
        Self { axis, ticks }
    }
}

impl Ranged for Scale {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (first_pixel, last_pixel): (i32, i32)) -> i32 {
        let Range { start, end } = self.range();
        let fraction = match self.axis.logarithmic {
            true => (value / start).ln() / (end / start).ln(),
            false => value / end,
        };
        first_pixel
            + (fraction.clamp(0.0, 1.0) * f64::from(last_pixel - first_pixel)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, _: Hint) -> Vec<f64> {
        self.ticks.clone()
    }

    fn range(&self) -> Range<f64> {
        self.ticks[0]..self.ticks[self.ticks.len() - 1]
    }
}

impl ValueFormatter<f64> for Scale {
    fn format_ext(&self, &value: &f64) -> String {
        match self.axis.unit {
            Unit::Count => units::number(value),
            Unit::Bytes => units::bytes(value as u64),
            Unit::Seconds => units::duration(value),
        }
    }
}
