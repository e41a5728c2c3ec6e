//! A Python module around GMP. An input that crashes or hangs GMP raises an exception.

mod gmp;
mod isolated;

/// Exact powers of fractions.
#[pyo3::pymodule(gil_used = true)]
mod exact {
    use crate::{gmp, isolated};
    use multi_pool::Context;
    use pyo3::exceptions::PyValueError;
    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::isolated::Crashed;

    /// `power("2/3", 2)` is `"4/9"`.
    #[pyfunction]
    fn power(py: Python<'_>, fraction: String, exponent: u64) -> PyResult<String> {
        let task = |_: &Context, (text, exponent): (String, u64)| gmp::power(&text, exponent);
        let call = isolated::pool(py)?.submit(&Context::new(), (fraction, exponent), task);
        isolated::wait(py, call)
    }

    /// The same with no isolation, for comparison: a bad input ends the interpreter.
    #[pyfunction]
    fn power_in_place(py: Python<'_>, fraction: &str, exponent: u64) -> PyResult<String> {
        let result = py.detach(|| gmp::power(fraction, exponent));
        result.map_err(|error| PyValueError::new_err(error.to_string()))
    }
}
