//! Named figures, shown as a table, as JSON or as Prometheus text.

use std::io::{self, Write};

use ringcache::{FigureKind, FigureValue};
use serde_json::Value;

use crate::units;

pub struct Figure {
    pub name: &'static str,
    pub kind: FigureKind,
    /// Null if the figure has no value.
    pub value: Value,
    /// The description that Prometheus shows.
    pub help: &'static str,
}

impl Figure {
    pub fn level(name: &'static str, value: impl Into<Value>) -> Self {
        Self { name, kind: FigureKind::Level, value: value.into(), help: "" }
    }

    pub fn bytes(name: &'static str, value: u64) -> Self {
        Self { name, kind: FigureKind::Bytes, value: value.into(), help: "" }
    }
}

impl From<&ringcache::Figure> for Figure {
    fn from(figure: &ringcache::Figure) -> Self {
        let value = match figure.value() {
            Some(FigureValue::Integer(number)) => Value::from(*number),
            Some(FigureValue::Ratio(ratio)) => Value::from(*ratio),
            Some(FigureValue::Text(text)) => Value::from(text.as_str()),
            _ => Value::Null,
        };
        Self { name: figure.name(), kind: figure.kind(), value, help: figure.help() }
    }
}

pub fn write_table(output: &mut impl Write, figures: &[Figure]) -> io::Result<()> {
    let width = figures.iter().map(|figure| figure.name.len()).max().unwrap_or(0);
    for Figure { name, kind, value, .. } in figures {
        let shown = match (value, value.as_u64(), value.as_f64()) {
            (Value::String(word), ..) => word.clone(),
            (Value::Null, ..) => "none".to_owned(),
            (Value::Bool(yes), ..) => if *yes { "yes" } else { "no" }.to_owned(),
            (_, Some(bytes), _) if *kind == FigureKind::Bytes => units::show_bytes(bytes),
            (_, None, Some(ratio)) => format!("{ratio:.3}"),
            _ => value.to_string(),
        };
        writeln!(output, "{:width$}  {shown}", name.replace('_', " "))?;
    }
    Ok(())
}

pub fn to_json(figures: &[Figure]) -> Value {
    figures.iter().map(|figure| (figure.name, figure.value.clone())).collect()
}

/// Each sample is labelled with its file's name. Every file has the same figures, in one order.
pub fn write_prometheus(
    output: &mut impl Write,
    files: &[(String, Vec<Figure>)],
) -> io::Result<()> {
    let quoted = |text: &str| text.replace('\\', r"\\").replace('"', "\\\"");
    for (index, Figure { name, kind, help, .. }) in
        files.iter().take(1).flat_map(|it| &it.1).enumerate()
    {
        let samples = files.iter().map(|(file, figures)| (quoted(file), &figures[index].value));
        let samples = Vec::from_iter(samples.filter(|(_, value)| !value.is_null()));
        let (suffix, metric_type) = match (kind, samples.first()) {
            (_, None) => continue,
            (FigureKind::Total, _) => ("_total", "counter"),
            (FigureKind::Bytes, _) if !name.ends_with("_bytes") => ("_bytes", "gauge"),
            (FigureKind::Level, Some((_, Value::String(_)))) => ("_info", "gauge"),
            _ => ("", "gauge"),
        };
        let metric = format!("ringcache_{name}{suffix}");
        writeln!(output, "# HELP {metric} {help}\n# TYPE {metric} {metric_type}")?;
        for (file, value) in samples {
            match value {
                Value::String(word) => {
                    writeln!(output, "{metric}{{file=\"{file}\",{name}=\"{}\"}} 1", quoted(word))?
                }
                number => writeln!(output, "{metric}{{file=\"{file}\"}} {number}")?,
            }
        }
    }
    Ok(())
}
