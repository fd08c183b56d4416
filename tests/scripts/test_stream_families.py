import runpy

import huggingface_hub.constants


def test_each_family_gets_a_line_and_too_many_refusals_fail(request, monkeypatch, capsys):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    main = runpy.run_path(str(request.config.rootpath / "scripts/stream_families.py"))["main"]
    # RoFormer's position embedding has a forward of its own, so its weight is stored as a bare one.
    assert main(["--only", "roformer", "rwkv", "reformer"]) == 1
    roformer, rwkv, reformer, total = capsys.readouterr().out.splitlines()
    assert roformer.split()[:2] == ["roformer", "passed"]
    assert "refused" in rwkv and "changes the weights of its blocks" in rwkv
    assert "refused" in reformer and "gradients turned off" in reformer
    assert total.startswith("1 of the 3 families that run dense passed, 2 were refused")
