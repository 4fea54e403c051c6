"""A lazy value is the tensor that autograd knows, and code that does not dispatch cannot crash."""

import pytest
import torch
from own_layers import EDGES, WIDTH, Own, arguments, assert_alike, is_fused, trained
from torch.utils.checkpoint import checkpoint
from torch.utils.dlpack import from_dlpack, to_dlpack


class Square(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x * x

    @staticmethod
    def backward(ctx, gradient):
        return 2 * gradient * ctx.saved_tensors[0]


class Halve(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.mark_dirty(x)
        return x.mul_(0.5)

    @staticmethod
    def backward(ctx, gradient):
        return gradient / 2


class StraightThrough(torch.autograd.Function):
    @staticmethod
    def forward(ctx, soft, hard):
        return hard.clone()

    @staticmethod
    def backward(ctx, gradient):
        return gradient, None


class Tagged(torch.Tensor):
    pass


SCRIPTED = torch.jit.CompilationUnit("def wave(x):\n    return torch.sin(x)\n")
CONSUMERS = {
    "function": Square.apply,
    "function in place": Halve.apply,
    "function that never looks": lambda x: StraightThrough.apply(x, torch.ones(EDGES, WIDTH)),
    "reentrant checkpoint": lambda x: checkpoint(torch.tanh, x, use_reentrant=True),
    "checkpoint": lambda x: checkpoint(torch.tanh, x, use_reentrant=False),
    "TorchScript": SCRIPTED.wave,
    "subclass": lambda x: x.as_subclass(Tagged).sin().as_subclass(torch.Tensor),
    "parameter": lambda x: x * torch.nn.Parameter(x.detach()).detach(),
}


@pytest.mark.parametrize("edited", [False, True])
@pytest.mark.parametrize("consume", CONSUMERS.values(), ids=CONSUMERS)
def test_a_message_given_to_code_that_does_not_dispatch(consume, edited):
    def body(self, x_i, x_j, attr):
        message = self.lin(x_j)
        if edited:
            message.mul_(self.other(attr))
        return consume(message)

    assert_alike(Own(body))


def keeps_its_difference(self, x_i, x_j, attr):
    self.kept.append(x_j - x_i)
    return self.lin(self.kept[-1]).tanh()


def test_forces_from_a_potential():
    def use(layer):
        x, edge_index, attr = arguments()
        energy = layer(x, edge_index, attr).square().sum()
        (forces,) = torch.autograd.grad(energy, layer.kept[0], create_graph=True)
        forces.square().sum().backward()
        return [forces, x.grad, layer.lin.weight.grad]

    assert_alike(Own(keeps_its_difference), use)


@pytest.mark.parametrize("reader", ["none", "dropped", "fused"])
@pytest.mark.parametrize(
    "last",
    [
        torch.sqrt,
        torch.rsqrt,
        torch.reciprocal,
        torch.exp,
        torch.tanh_,
        torch.sigmoid,
        torch.expm1,
        lambda x: torch.nn.functional.elu(x - 2, inplace=True),
    ],
)
def test_a_second_derivative_passes_through_a_saved_result(last, reader):
    def body(self, x_i, x_j, attr):
        message = last(x_j.tanh().square() + 0.5)
        read = None if reader == "none" else message * x_i
        read = read if reader == "fused" else None
        message.retain_grad()
        self.kept.append(message)
        return message * attr if read is None else read

    def use(layer):
        x, edge_index, attr = arguments()
        (slope,) = torch.autograd.grad(layer(x, edge_index, attr).sum(), x, create_graph=True)
        slope.square().sum().backward()
        return [x.grad, layer.kept[0].grad]

    assert_alike(Own(body), use)


def test_a_hook_and_a_retained_gradient_on_a_message_that_has_been_used():
    def use(layer):
        x, edge_index, attr = arguments()
        out = layer(x, edge_index, attr)
        layer.kept[0].register_hook(lambda gradient: gradient.clamp(-0.1, 0.1))
        layer.kept[0].retain_grad()
        out.sin().sum().backward()
        return [x.grad, layer.kept[0].grad]

    assert is_fused(assert_alike(Own(keeps_its_difference), use))


def test_a_vjp_inside_a_message():
    def body(self, x_i, x_j, attr):
        function = torch.autograd.functional.vjp
        return function(lambda x: self.lin(x).tanh(), x_j - x_i, attr, create_graph=True)[1]

    assert_alike(Own(body))


DROPPING = {
    "stack": lambda a, b: torch.stack([a, b], dim=1)[:, 0],
    "cat": lambda a, b: torch.cat([a, b], dim=1).chunk(2, dim=1)[0],
    "unused": lambda a, b: a,
    "detached": lambda a, b: a + b.detach(),
}


@pytest.mark.parametrize("drop", DROPPING.values(), ids=DROPPING)
def test_gradients_are_zero_and_none_where_torchs_are(drop):
    layer = Own(lambda self, x_i, x_j, attr: drop(self.lin(x_j), self.other(x_i + attr)))
    assert is_fused(assert_alike(layer))


def test_a_message_as_the_data_of_a_buffer():
    def body(self, x_i, x_j, attr):
        self.last = torch.zeros(1, dtype=torch.float64)
        self.last.data = x_j.detach()
        return self.last * x_i

    assert_alike(Own(body))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_compiled_function_inside_a_message():
    compiled = torch.compile(lambda x: x.tanh() * 2, backend="eager")
    assert_alike(Own(lambda self, x_i, x_j, attr: compiled(x_j - x_i)))


def test_memory_that_torch_hands_out_unasked_is_refused_with_a_way_out():
    def exported(prepare):
        return Own(lambda self, x_i, x_j, attr: from_dlpack(to_dlpack(prepare(x_j.detach()))) * x_i)

    with pytest.raises(RuntimeError, match=r"message = message\.to\(message\.device\)"):
        trained(exported(lambda message: message).double().to_scv())
    assert_alike(exported(lambda message: message.to(message.device)))


@pytest.mark.parametrize("view", [lambda x: x, lambda x: x.view(EDGES, 2, -1).flatten(1)])
def test_a_function_that_works_in_place_returns_the_message_itself(view):
    def body(self, x_i, x_j, attr):
        self.kept.append(view(self.lin(x_j)))
        assert Halve.apply(self.kept[-1]) is self.kept[-1]
        return self.kept[-1] * x_i

    def use(layer):
        out, seen = layer(*arguments()), []
        layer.kept[0].register_hook(seen.append)
        out.sin().sum().backward()
        return [out, *seen]

    assert_alike(Own(body), use)


def test_under_a_profiler_that_records_shapes():
    """It refers to every tensor that it sees, and such a one cannot turn into another."""

    def body(layer, x_i, x_j, attr):
        layer.kept.append(layer.lin(x_j * x_i).relu_() * 2)
        return layer.kept[-1].add_(attr).cumsum(1) + layer.kept[-1]

    def use(layer):
        with torch.profiler.profile(record_shapes=True):
            return [*trained(layer), layer.kept[0] * 2]

    assert_alike(Own(body), use)
    assert_alike(
        Own(lambda layer, x_i, x_j, attr: layer.kept.append(x_j * attr) or layer.kept[0]), use
    )


@pytest.mark.parametrize("saves", [False, True])
def test_the_gradient_of_a_message_that_a_custom_function_never_looked_at(saves):
    class Replace(torch.autograd.Function):
        @staticmethod
        def forward(ctx, message, other):
            ctx.save_for_backward(*[message] * saves)
            return other.clone()

        @staticmethod
        def backward(ctx, gradient):
            return gradient * sum(ctx.saved_tensors, 2), None

    def body(layer, x_i, x_j, attr):
        layer.kept.append(x_j)
        return Replace.apply(x_j, attr)

    def use(layer):
        out = layer(*arguments())
        layer.kept[0].retain_grad()
        out.sin().sum().backward()
        return [layer.kept[0].grad]

    assert_alike(Own(body), use)


def test_a_value_that_is_kept_after_a_first_derivative_gets_its_share_of_the_second():
    def body(self, x_i, x_j, attr):
        self.kept.append(x_j)
        (slope,) = torch.autograd.grad((x_j.tanh() * attr).sum(), attr, create_graph=True)
        return slope + x_j

    def use(layer):
        x, edge_index, attr = arguments()
        return torch.autograd.grad(layer(x, edge_index, attr).sin().sum(), [x, *layer.kept])

    assert_alike(Own(body), use)
