//! Deep values on small stacks. A failure here is a stack overflow.

use super::*;

const STACKS: [usize; 3] = [128 << 10, 512 << 10, 2 << 20];

fn on_stack<R: Send>(bytes: usize, work: impl FnOnce() -> R + Send) -> R {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(bytes);
        thread.spawn_scoped(scope, work).unwrap().join().unwrap()
    })
}

/// Whether the value arrives on a stack of `bytes`. The only other result may be "too deep".
fn arrives<T>(bytes: usize, make: impl FnOnce() -> T + Send) -> bool
where
    T: Serialize + DeserializeOwned + Send + Sync,
{
    on_stack(256 << 20, || {
        let value = make();
        let here = on_stack(bytes, || bytes_of(&value));
        let back = bytes_of(&value).and_then(|sent| on_stack(bytes, || decode::<T>(&sent)));
        for error in [here.as_ref().err(), back.as_ref().err()]
            .into_iter()
            .flatten()
        {
            assert!(error.to_string().contains("levels deep"), "{error}");
        }
        here.is_ok() && back.is_ok()
    })
}

/// Tries `wrap` round itself at many depths on each stack. `least` levels must fit on 2 MiB.
fn climb<T, W>(least: usize, wrap: fn(Option<Box<T>>) -> T, send: fn(T) -> W)
where
    W: Serialize + DeserializeOwned + Send + Sync,
{
    let make = |depth| move || send((1..depth).fold(wrap(None), |it, _| wrap(Some(Box::new(it)))));
    assert!(arrives(2 << 20, make(least)));
    for bytes in STACKS {
        for depth in (10..260).step_by(15).chain([300, 500, 1000, 5000]) {
            arrives(bytes, make(depth));
        }
        assert!(!arrives(bytes, make(100_000)));
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Fields<N> {
    a: String,
    b: String,
    c: Vec<u32>,
    d: Option<String>,
    e: u64,
    f: f64,
    g: BTreeMap<String, u8>,
    h: (u8, String),
    i: String,
    j: Vec<String>,
    next: Option<Box<N>>,
}

fn fields<N>(next: Option<Box<N>>) -> Fields<N> {
    let Fields::<()> {
        a,
        b,
        c,
        d,
        e,
        f,
        g,
        h,
        i,
        j,
        ..
    } = Fields::default();
    Fields {
        a,
        b,
        c,
        d,
        e,
        f,
        g,
        h,
        i,
        j,
        next,
    }
}

#[derive(Serialize, Deserialize)]
#[serde(transparent)]
struct Tree(Fields<Tree>);

#[derive(Serialize, Deserialize)]
enum Expr {
    Leaf,
    Not(Box<Expr>),
}

fn expr(inner: Option<Box<Expr>>) -> Expr {
    inner.map_or(Expr::Leaf, Expr::Not)
}

#[derive(Serialize, Deserialize)]
struct Nest(Vec<BTreeMap<u8, (Option<Box<Nest>>,)>>);

fn nest(inner: Option<Box<Nest>>) -> Nest {
    Nest(vec![[(0, (inner,))].into()])
}

#[test]
fn no_compact_shape_overflows_the_stack() {
    climb(200, |next| Tree(fields(next)), |it| it);
    climb(1024, expr, |it| it);
    climb(200, nest, |it| it);
}

#[test]
fn a_level_may_take_much_stack() {
    type Block = [[u64; 32]; 8];
    #[derive(Serialize, Deserialize)]
    struct Heavy(Block, Block, Option<Box<Heavy>>);
    let make = |depth| {
        let wrap = |next| Heavy(Block::default(), Block::default(), next);
        move || (0..depth).fold(wrap(None), |it, _| wrap(Some(Box::new(it))))
    };
    assert!(arrives(2 << 20, make(8)));
    assert!(!arrives(2 << 20, make(500)));
}

#[cfg(feature = "self-describing")]
#[test]
fn no_self_describing_shape_overflows_the_stack() {
    #[derive(Serialize, Deserialize)]
    #[serde(transparent)]
    struct Chain(Option<Box<Chain>>);
    climb(100, |next| Tree(fields(next)), SelfDescribing);
    climb(1100, expr, SelfDescribing);
    climb(80, nest, SelfDescribing);
    climb(1100, Chain, SelfDescribing);
    let array =
        |inner: Option<Box<_>>| serde_json::Value::Array(inner.map(|it| *it).into_iter().collect());
    climb(255, array, SelfDescribing);
}

#[cfg(feature = "self-describing")]
#[test]
fn nor_does_one_that_serde_buffers() {
    #[derive(Serialize, Deserialize)]
    #[serde(untagged)]
    enum Small {
        Leaf(u8),
        List(Vec<Small>),
    }
    #[derive(Serialize, Deserialize)]
    #[serde(untagged)]
    #[expect(clippy::large_enum_variant, reason = "its size is the point")]
    enum Untagged {
        Leaf(u8),
        Node(Fields<Untagged>),
    }
    #[derive(Serialize, Deserialize)]
    #[serde(tag = "type")]
    enum Tagged {
        Node(Fields<Tagged>),
    }
    #[derive(Serialize, Deserialize)]
    struct Flat {
        #[serde(flatten)]
        all: Fields<Flat>,
    }
    climb(
        255,
        |it| Small::List(it.map(|it| *it).into_iter().collect()),
        SelfDescribing,
    );
    climb(100, |next| Untagged::Node(fields(next)), SelfDescribing);
    climb(100, |next| Tagged::Node(fields(next)), SelfDescribing);
    climb(100, |next| Flat { all: fields(next) }, SelfDescribing);
}
