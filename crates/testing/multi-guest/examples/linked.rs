//! A program that knows nothing of multi, though one of its dependencies uses it. It is a test, and
//! `.ci/slow builds` also runs it as it comes out of each way of linking.

#[tokio::main]
async fn main() {
    let checks = tokio::task::spawn_blocking(multi_guest::check_everything);
    checks.await.unwrap();
}
