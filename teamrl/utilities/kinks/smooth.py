"""torch's operations that hide no kink, by name. Any other that has no rule raises a doubt."""

_HARMLESS = """
    shape size ndim dim ndimension numel nelement len dtype device layout requires_grad grad_fn
    is_leaf is_cuda is_cpu is_sparse is_nested is_floating_point is_complex is_contiguous stride
    version hash repr str format result_type isnan isinf isfinite isneginf isposinf
    new_zeros new_ones new_full new_empty new_tensor zeros_like ones_like full_like empty_like
"""
_SUMS = "sum mean dot matmul rmatmul mv mm einsum linear inner tensordot"
_LINEAR = """
    add radd sub rsub subtract neg negative pos positive cumsum diff nansum nanmean trace
    addmm addmv sparse_mm bmm vdot linalg_vecdot outer kron lerp conv1d conv2d avg_pool1d avg_pool2d
    getitem setitem iter view view_as reshape reshape_as flatten unflatten ravel squeeze unsqueeze
    expand expand_as broadcast_to broadcast_tensors repeat repeat_interleave tile t T mT transpose
    permute movedim swapaxes flip fliplr flipud roll unfold narrow select split chunk tensor_split
    unbind cat concat concatenate stack hstack vstack column_stack pad atleast_1d atleast_2d
    diag diagonal diag_embed tril triu index_select index_add index_copy index_fill index_put
    gather take take_along_dim scatter scatter_add masked_select masked_fill masked_scatter
    clone copy fill zero contiguous double cpu nan_to_num
"""
_CURVED = """
    mul rmul multiply div rdiv divide truediv rtruediv true_divide reciprocal addcmul addcdiv
    pow rpow float_power square sqrt rsqrt prod cumprod var var_mean cov
    exp exp2 expm1 log log2 log10 log1p logit xlogy special_xlogy special_xlog1py special_entr
    special_expit special_expm1 special_log1p special_log_ndtr special_ndtr lgamma erf erfc
    sin cos tan atan arctan sinh cosh tanh asinh arcsinh sigmoid softsign softmax log_softmax
    logsumexp logaddexp softplus log_sigmoid gelu silu mse_loss kl_div huber_loss smooth_l1_loss
    logdet linalg_slogdet linalg_det linalg_inv linalg_solve linalg_cholesky
"""

HARMLESS = set(_HARMLESS.split())  # their results do not depend on the values, if those are finite
SUMS = set(_SUMS.split())  # which may span many states
SMOOTH = {*SUMS, *_LINEAR.split(), *_CURVED.split()}
