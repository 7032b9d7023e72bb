use pyo3::prelude::*;
use pyo3::types::PyDict;
use ringcache::{FigureValue, Stats};

pub fn to_dict<'py>(py: Python<'py>, stats: &Stats) -> PyResult<Bound<'py, PyDict>> {
    let dict = PyDict::new(py);
    for figure in stats.figures() {
        match figure.value() {
            Some(FigureValue::Integer(number)) => dict.set_item(figure.name(), number)?,
            Some(FigureValue::Ratio(ratio)) => dict.set_item(figure.name(), ratio)?,
            Some(FigureValue::Text(text)) => dict.set_item(figure.name(), text)?,
            _ => dict.set_item(figure.name(), py.None())?,
        }
    }
    Ok(dict)
}
