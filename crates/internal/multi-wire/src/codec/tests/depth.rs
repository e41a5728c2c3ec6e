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
fn climb<T>(least: usize, wrap: fn(Option<Box<T>>) -> T)
where
    T: Serialize + DeserializeOwned + Send + Sync,
{
    let make = |depth| move || (1..depth).fold(wrap(None), |it, _| wrap(Some(Box::new(it))));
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

#[derive(Serialize, Deserialize)]
struct Node {
    value: u32,
    next: Option<Box<Node>>,
}

#[test]
fn no_shape_overflows_the_stack() {
    #[derive(Serialize, Deserialize)]
    #[serde(transparent)]
    struct Chain(Option<Box<Chain>>);
    climb(200, |next| Tree(fields(next)));
    climb(600, |next| Node { value: 1, next });
    climb(1100, expr);
    climb(200, nest);
    climb(1100, Chain);
    let array =
        |inner: Option<Box<_>>| serde_json::Value::Array(inner.map(|it| *it).into_iter().collect());
    climb(600, array);
}

#[test]
fn a_larger_stack_takes_a_deeper_value() {
    let list = || (0..20_000).fold(None, |next, value| Some(Box::new(Node { value, next })));
    assert!(arrives(128 << 20, list));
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
    climb(255, |it| {
        Small::List(it.map(|it| *it).into_iter().collect())
    });
    climb(100, |next| Untagged::Node(fields(next)));
    climb(100, |next| Tagged::Node(fields(next)));
    climb(100, |next| Flat { all: fields(next) });
}

/// Without a bound, serde would keep a copy of the payload for each level: 64 GB.
#[test]
fn a_large_value_at_the_bottom_of_a_deep_untagged_one_is_refused() {
    #[derive(Serialize, Deserialize)]
    #[serde(untagged)]
    enum Deep {
        Payload(Vec<bool>),
        Level((Box<Deep>,)),
    }
    let make = |depth, len| {
        let payload = Deep::Payload(vec![true; len]);
        move || (0..depth).fold(payload, |it, _| Deep::Level((it.into(),)))
    };
    assert!(arrives(64 << 20, make(600, 100)));
    assert!(!arrives(64 << 20, make(2000, 1_000_000)));
}

#[test]
fn a_large_type_that_is_not_recursive_may_hold_a_document() {
    #[derive(Serialize, Deserialize)]
    #[serde(tag = "type")]
    #[expect(clippy::large_enum_variant, reason = "its size is the point")]
    enum Event {
        Large { block: [[u64; 32]; 32] },
        Other { body: serde_json::Value },
    }
    let body = (0..20).fold(json!(1), |it, _| json!({ "a": it }));
    assert!(arrives(2 << 20, || Event::Other { body }));
}
