//! Draws latency by percentile as SVG, with both axes logarithmic.

use super::Report;

const PANEL_WIDTH: f64 = 460.0;
const PANEL_HEIGHT: f64 = 300.0;
const PLOT_LEFT: f64 = 66.0;
const PLOT_TOP: f64 = 34.0;
const PLOT_WIDTH: f64 = 364.0;
const PLOT_HEIGHT: f64 = 220.0;
const LEGEND_LINE: f64 = 20.0;
const POINTS: u32 = 160;
const MOST_NINES: u32 = 6;
/// Told apart with any kind of colour blindness. Dashes tell lines apart once the colours repeat.
const COLOURS: [&str; 6] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"];

/// One plot, with a report for each of the chart's names.
pub struct Panel<'a> {
    pub title: &'a str,
    pub reports: Vec<&'a Report>,
}

/// The panels two abreast on the same axes, above a legend.
pub fn svg(names: &[&str], panels: &[Panel]) -> String {
    let axes = Axes::around(panels.iter().flat_map(|panel| panel.reports.iter().copied()));
    let legend_top = PANEL_HEIGHT * panels.len().div_ceil(2) as f64 + 8.0;
    let (width, height) =
        (PANEL_WIDTH * panels.len().clamp(1, 2) as f64, legend_top + LEGEND_LINE * names.len() as f64);
    let mut svg = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12">"#
        ),
        "<title>Latency by percentile</title>".into(),
        format!(r#"<rect width="{width}" height="{height}" fill="white"/>"#),
    ];
    for (index, panel) in panels.iter().enumerate() {
        let (left, top) = (PANEL_WIDTH * (index % 2) as f64, PANEL_HEIGHT * (index / 2) as f64);
        svg.push(format!(r#"<g transform="translate({} {})">"#, left + PLOT_LEFT, top + PLOT_TOP));
        svg.push(format!(
            r#"<text y="-12" font-size="14" font-weight="bold">{}</text>"#,
            escape(panel.title)
        ));
        axes.draw(&mut svg);
        svg.extend(panel.reports.iter().enumerate().map(|(index, report)| line(index, &axes.curve(report))));
        svg.push("</g>".into());
    }
    for (index, name) in names.iter().enumerate() {
        let y = legend_top + LEGEND_LINE * index as f64;
        svg.push(line(index, &format!("{PLOT_LEFT},{y} {},{y}", PLOT_LEFT + 28.0)));
        svg.push(text(PLOT_LEFT + 36.0, y + 4.0, "start", name));
    }
    svg.join("\n") + "\n</svg>\n"
}

struct Axes {
    /// How far right the plot goes: 3 is the 99.9th percentile.
    nines: u32,
    /// The powers of ten of the nanoseconds at the bottom and the top.
    lowest: u32,
    highest: u32,
}

impl Axes {
    fn around<'a>(reports: impl Iterator<Item = &'a Report> + Clone) -> Axes {
        let reports = reports.filter(|report| report.requests() > 0);
        let nines =
            reports.clone().map(|report| report.requests().ilog10()).max().unwrap_or(0).clamp(2, MOST_NINES);
        let lowest = reports.clone().map(|report| report.latency.min().max(1).ilog10()).min().unwrap_or(3);
        let highest =
            reports.map(|report| nanos_at(report, nines.into()).log10().ceil() as u32).max().unwrap_or(0);
        Axes { nines, lowest, highest: highest.max(lowest + 1) }
    }

    fn x(&self, nines: f64) -> f64 {
        PLOT_WIDTH * nines / f64::from(self.nines)
    }

    fn y(&self, power: f64) -> f64 {
        PLOT_HEIGHT * (f64::from(self.highest) - power) / f64::from(self.highest - self.lowest)
    }

    fn draw(&self, svg: &mut Vec<String>) {
        let rule =
            |path: String, colour: &str| format!(r#"<path d="{path}" stroke="{colour}" fill="none"/>"#);
        for power in self.lowest..=self.highest {
            // Over few decades there is room for the steps in between.
            let has_steps = power < self.highest && self.highest - self.lowest <= 3;
            for &step in if has_steps { &[1u64, 2, 5][..] } else { &[1] } {
                let y = self.y(f64::from(power) + (step as f64).log10());
                let unit = (power / 3).min(3);
                let label = format!(
                    "{} {}",
                    step * 10u64.pow(power - 3 * unit),
                    ["ns", "µs", "ms", "s"][unit as usize]
                );
                svg.push(rule(format!("M0 {y:.1}H{PLOT_WIDTH}"), if step == 1 { "#ccc" } else { "#eee" }));
                svg.push(text(-8.0, y + 4.0, "end", &label));
            }
        }
        let labels = ["90", "99", "99.9", "99.99", "99.999", "99.9999"];
        for (nines, label) in
            [(2f64.log10(), "50")].into_iter().chain((1..=self.nines).map(f64::from).zip(labels))
        {
            svg.push(rule(format!("M{:.1} 0V{PLOT_HEIGHT}", self.x(nines)), "#ccc"));
            svg.push(text(self.x(nines), PLOT_HEIGHT + 16.0, "middle", label));
        }
        svg.push(text(PLOT_WIDTH / 2.0, PLOT_HEIGHT + 34.0, "middle", "percentile"));
    }

    /// It ends where the report has too few requests to tell.
    fn curve(&self, report: &Report) -> String {
        let places = (0..=POINTS).map(|point| f64::from(self.nines * point) / f64::from(POINTS));
        let points = places
            .take_while(|&nines| nines <= (report.requests() as f64).log10())
            .map(|nines| format!("{:.1},{:.1}", self.x(nines), self.y(nanos_at(report, nines).log10())));
        points.collect::<Vec<_>>().join(" ")
    }
}

fn nanos_at(report: &Report, nines: f64) -> f64 {
    report.latency.value_at_quantile(1.0 - 10f64.powf(-nines)).max(1) as f64
}

fn line(index: usize, points: &str) -> String {
    let colour = COLOURS[index % COLOURS.len()];
    let dashes = if index < COLOURS.len() { "" } else { r#" stroke-dasharray="6 3""# };
    format!(r#"<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="2"{dashes}/>"#)
}

fn text(x: f64, y: f64, anchor: &str, text: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{}</text>"#, escape(text))
}

/// For the content of an element.
fn escape(text: &str) -> String {
    let text = crate::tools::text::printable(text).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}");
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_curve_steps_up_at_the_percentile_where_latency_does() {
        let mut report = Report::default();
        report.record(10_000, 9_900);
        report.record(990_000, 100);
        let axes = Axes::around([&report].into_iter());
        assert_eq!((axes.nines, axes.lowest, axes.highest), (4, 4, 6));
        for point in axes.curve(&report).split(' ') {
            let (x, y) = point.split_once(',').unwrap();
            let (x, y): (f64, f64) = (x.parse().unwrap(), y.parse().unwrap());
            assert!(x > PLOT_WIDTH / 2.0 - 1.0 || y > PLOT_HEIGHT - 1.0, "{point}");
            assert!(x < PLOT_WIDTH / 2.0 + 1.0 || y < 1.0, "{point}");
        }
    }

    #[test]
    fn names_stay_text_and_an_empty_report_draws_nothing() {
        let svg = svg(&["<script>&\u{1b}"], &[Panel { title: "</text>", reports: vec![&Report::default()] }]);
        assert!(svg.contains(">&lt;script&gt;&amp;\u{fffd}<") && svg.contains(">&lt;/text&gt;<"), "{svg}");
        assert!(svg.contains(r#"points="""#) && !svg.contains("NaN"), "{svg}");
    }
}
