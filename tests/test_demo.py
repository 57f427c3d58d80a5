def test_demo(capsys):
    from phtests import demo

    demo.main()
    printed = capsys.readouterr().out
    assert "violations: 'protime'; nonlinear: 'bili'" in printed
    assert "violations: none found" in printed
    assert len(printed.splitlines()) <= 25  # one screen
