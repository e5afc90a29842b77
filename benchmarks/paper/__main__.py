"""Run the protocol of Fakoor et al. (2023), and write its four comparisons."""

from benchmarks import datasets
from benchmarks.measure import make_parser
from benchmarks.paper.protocol import run
from benchmarks.paper.report import report
from benchmarks.store import ResultStore

parser = make_parser(__doc__, ["paper"])
parser.add_argument(
    "--draws", type=int, default=20, help="settings tried for each model"
)
parser.add_argument("--max-steps", type=int, default=20_000, help="of a base net")
parser.add_argument("--head", choices=["separable", "dense"], default="dense")
parser.add_argument("--main-only", action="store_true", help="no other weights, no CV+")
parser.set_defaults(splits=5)
args = parser.parse_args()

store = ResultStore(
    args.output / f"paper_{args.draws}_{args.max_steps}_{args.head}.jsonl"
)
for name, seed, data in datasets.each_split(args):
    if not store.has(set=name, seed=seed):
        # A split is stored whole, or not at all.
        for record in list(run(data, seed, args)):
            store.add(set=name, seed=seed, **record)
report(store.frame(), args.output)
