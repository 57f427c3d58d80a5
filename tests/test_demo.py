def test_demo(capsys):
    from phtests import demo

    demo.main()
    assert "group 1 over group 0: decreasing" in capsys.readouterr().out
