"""What a layer does to a result straight away, fused into the kernel's store where possible."""

from typing import Any, NamedTuple

from torch import Tensor

from scv_torch._native import share


class Epilogue(NamedTuple):
    """relu(result + addend_scale * addend + bias). The addend has the result's shape."""

    addend: Tensor | None = None
    addend_scale: Tensor | None = None
    bias: Tensor | None = None
    relu: bool = False

    def tensors(self) -> tuple[Tensor | None, Tensor | None, Tensor | None]:
        return self.addend, self.addend_scale, self.bias

    def for_core(self) -> tuple[Any, ...]:
        scale = 1.0 if self.addend_scale is None else self.addend_scale.item()
        return share(self.addend), scale, share(self.bias), self.relu

    def apply(self, result: Tensor) -> Tensor:
        """The same in torch's operations, on a copy."""
        if self.bias is None:
            return self.apply_(result.clone())
        return Epilogue(self.addend, self.addend_scale, None, self.relu).apply_(result + self.bias)

    def apply_(self, result: Tensor) -> Tensor:
        """Likewise, but overwriting `result`."""
        if self.addend is not None and self.addend_scale is not None:
            result = result.addcmul_(self.addend, self.addend_scale)
        elif self.addend is not None:
            result = result.add_(self.addend)
        if self.bias is not None:
            result = result.add_(self.bias)
        return result.relu_() if self.relu else result


NO_EPILOGUE = Epilogue()
