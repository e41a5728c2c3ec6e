//! The results of a `map`, which come in any order.

pub(crate) struct InOrder<R>(Vec<Option<R>>);

impl<R> InOrder<R> {
    /// Room for the results of `items`.
    pub fn new(items: &impl Iterator) -> Self {
        let mut results = Vec::new();
        // The hint may be wild.
        let _ = results.try_reserve_exact(items.size_hint().0);
        multi_runtime::prefer_huge_pages(&mut results);
        Self(results)
    }

    #[inline]
    pub fn put(&mut self, index: usize, result: R) {
        if index > self.0.len() {
            self.0.resize_with(index, || None);
        }
        match self.0.get_mut(index) {
            Some(place) => *place = Some(result),
            None => self.0.push(Some(result)),
        }
    }

    pub fn finish(mut self) -> Vec<R> {
        let results = std::mem::take(&mut self.0).into_iter();
        results
            .map(|it| it.expect("every item has an outcome"))
            .collect()
    }
}

impl<R> Drop for InOrder<R> {
    fn drop(&mut self) {
        multi_runtime::discard_each(self.0.drain(..));
    }
}
