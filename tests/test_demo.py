def test_demo(capsys):
    from phtests import demo

    demo.main()
    printed = capsys.readouterr().out
    assert "Hazards are not proportional for er" in printed
    assert "age is not linear" in printed
    assert "violations: none found" in printed
    assert "predicts new rows better" in printed
    assert len(printed.splitlines()) <= 25  # one screen
